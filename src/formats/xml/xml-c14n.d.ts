declare module "xml-c14n" {
  interface Canonicaliser {
    canonicalise(node: object, done: (error: Error | null, result: string) => void): void;
    /** What `canonicalise` runs in a later turn of the event loop. */
    _processInner(node: object): string;
  }
  export default function factory(): { createCanonicaliser(algorithm: string): Canonicaliser };
}
