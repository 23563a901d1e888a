declare module "xml-c14n" {
  interface Canonicaliser {
    canonicalise(node: object, done: (error: Error | null, result: string) => void): void;
  }
  export default function factory(): { createCanonicaliser(algorithm: string): Canonicaliser };
}
