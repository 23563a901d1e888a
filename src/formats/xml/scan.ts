import { setImmediate as nextTurn } from "node:timers/promises";
import { SaxesParser, type SaxesTagNS } from "saxes";
import { detach } from "../../base/detach.js";
import { PLAIN_DEPTH, plainLength } from "./plain.js";

export type Tag = SaxesTagNS;

/** Offsets into the text: `start` is at the "<" and `end` just past the ">". */
export interface Span {
  start: number;
  end: number;
}

export interface Visitor {
  /** The root element has depth 1. */
  open(tag: Tag, span: Span, depth: number): void;
  /** For an empty-element tag, `span` is that of the tag itself. */
  close?(span: Span, depth: number): void;
  /** One text may come in several parts, and a part may be empty. */
  text?(data: string): void;
  instruction?(target: string, data: string): void;
  /** Ends the scan early once it returns true. */
  satisfied?(): boolean;
  /** Whether it can do without the elements of this namespace, and the text, that the open element holds. */
  ignores?(namespace: string): boolean;
}

export interface ScanOptions {
  maxDepth: number;
  /** WSDLs in the wild have one. Its entities are never expanded. */
  allowDoctype?: boolean;
  /** A guess at the end of a start tag whose content the visitor ignores. What is plain there is checked, and not visited. */
  skimFrom?: number | undefined;
}

export class MalformedXml extends Error {}
export class DoctypeFound extends MalformedXml {}
export class XmlLimitExceeded extends Error {}

const MAX_ATTRIBUTES = 1000;
/** A text up to this length is read in one turn of the event loop, and a longer one in slices. */
const ONE_TURN = 32 * 1024;
const SLICE = 8 * 1024;
const SATISFIED = Symbol("satisfied");

/**
 * Reads XML 1.0 strictly, a slice at a time, so that a large document does not hold the event loop.
 * saxes is the only parser: xmldom's own carries on past errors and applies XML 1.1 line ends.
 */
export async function scan(text: string, visitor: Visitor, options: ScanOptions): Promise<void> {
  const parser = new SaxesParser({ xmlns: true });
  let depth = 0;
  let attributes = 0;
  let skimmed = 0;
  const position = (): number => parser.position + skimmed;
  // "<" cannot stand inside a tag, so the last one is where the tag began.
  const lastTag = (): Span => ({ start: text.lastIndexOf("<", position() - 1), end: position() });
  let [markupStart, tagEnd, contentStart] = [0, 0, 0];
  const onText = (data: string): void => visitor.text?.(data);

  // Six handlers at most: a seventh makes V8 turn the parser into a dictionary object, which is five times slower.
  parser.on("attribute", () => {
    if (++attributes > MAX_ATTRIBUTES) throw new XmlLimitExceeded(`an element has over ${MAX_ATTRIBUTES} attributes`);
  });
  parser.on("opentag", (tag) => {
    attributes = 0;
    if (++depth > options.maxDepth) {
      throw new XmlLimitExceeded(`elements are nested deeper than limits.depth (${options.maxDepth})`);
    }
    if (depth === 1) checkProlog(text.slice(0, parser.position), parser.xmlDecl.version, options);
    tagEnd = position();
    if (!tag.isSelfClosing) contentStart = tagEnd;
    visitor.open(tag, lastTag(), depth);
    if (visitor.satisfied?.()) throw SATISFIED;
  });
  parser.on("closetag", () => {
    tagEnd = position();
    visitor.close?.(lastTag(), depth);
    depth--;
  });
  parser.on("text", onText);
  parser.on("cdata", onText);
  parser.on("processinginstruction", ({ target, body }) => visitor.instruction?.(target, body));

  const isIgnored = (prefix: string): boolean => {
    const namespace = parser.resolve(prefix);
    return (prefix === "" || !!namespace) && !!visitor.ignores?.(namespace ?? "");
  };
  const { skimFrom = 0 } = options;
  /** Steps over plain content, and gives its length. */
  const skimOneRun = (): number => {
    const run = plainLength(text.slice(skimFrom + skimmed), isIgnored);
    skimmed += run;
    return run;
  };

  try {
    if (skimFrom > 0) {
      parser.write(text.slice(0, skimFrom));
      const maySkim = contentStart === skimFrom && depth + PLAIN_DEPTH <= options.maxDepth;
      while (maySkim && skimOneRun() > ONE_TURN) await nextTurn();
    }
    const rest = skimFrom + skimmed;
    const isShort = text.length - rest <= ONE_TURN;
    if (isShort) parser.write(text.slice(rest));
    for (let at = rest; !isShort && at < text.length; at += SLICE) {
      await nextTurn();
      const slice = text.slice(at, at + SLICE);
      parser.write(slice);
      if (slice.includes("<")) markupStart = at + slice.lastIndexOf("<");
      const isInText = depth > 0 && markupStart < tagEnd;
      if (isInText) onText(takeText(parser));
    }
    parser.close();
  } catch (error) {
    if (error === SATISFIED) return;
    if (error instanceof MalformedXml || error instanceof XmlLimitExceeded) throw error;
    throw new MalformedXml((error as Error).message);
  }
}

/**
 * saxes adds to a text piece by piece, one for each reference. Collecting garbage among millions of pieces would stall
 * the process, so a long text is taken from it after each slice, and copied into one piece.
 */
function takeText(parser: SaxesParser<{ xmlns: true }>): string {
  const pending = parser as unknown as { text: string };
  const { text } = pending;
  pending.text = "";
  return detach(text);
}

function checkProlog(prolog: string, version: string | undefined, { allowDoctype }: ScanOptions): void {
  if (!allowDoctype && prolog.includes("<!DOCTYPE")) throw new DoctypeFound("it has a DOCTYPE");
  if ((version ?? "1.0") !== "1.0") throw new MalformedXml("it is not XML 1.0");
}
