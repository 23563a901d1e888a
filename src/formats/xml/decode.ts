import { isAscii, isUtf8 } from "node:buffer";
import iconv from "iconv-lite";

/** Bytes read without loss: `encode(text, encoding)` gives them back. A byte-order mark stays in `text`. */
export interface Decoded {
  text: string;
  encoding: string;
  /** Set when the charset and the declaration read the bytes differently: the declaration's encoding. */
  rival?: string;
}

export class EncodingError extends Error {}

const ALIASES: Record<string, string> = {
  utf8: "utf-8",
  iso88591: "iso-8859-1",
  latin1: "iso-8859-1",
  utf16le: "utf-16le",
  utf16be: "utf-16be",
};

/** Decodes by byte-order mark, then charset, then XML declaration, then as UTF-8 (RFC 7303, section 3.2). */
export function decode(bytes: Buffer, charset?: string): Decoded {
  const marked = markedEncoding(bytes);
  if (marked) return decodeAs(bytes, marked);

  const declared = declaredEncoding(bytes);
  const decoded = decodeAs(bytes, singleByteName(charset) ?? declared ?? "utf-8");
  if (declared && declared !== decoded.encoding && !isAscii(bytes)) {
    const other = tryDecode(bytes, declared);
    if (other !== undefined && other !== decoded.text) return { ...decoded, rival: declared };
  }
  return decoded;
}

export function encode(text: string, encoding: string): Buffer {
  if (encoding === "utf-8") return Buffer.from(text, "utf8");
  if (encoding === "iso-8859-1") return Buffer.from(text, "latin1");
  return iconv.encode(text, encoding, { addBOM: false });
}

export function canEncode(text: string, encoding: string): boolean {
  return tryDecode(encode(text, encoding), encoding) === text;
}

export function byteLength(text: string, encoding: string): number {
  return encoding === "utf-8" ? Buffer.byteLength(text) : encode(text, encoding).length;
}

/** Decodes the start of a document, which may end in mid-character. Never for keys: it may be lossy. */
export function decodeStart(bytes: Buffer, charset?: string): string {
  const encoding = markedEncoding(bytes) ?? singleByteName(charset) ?? declaredEncoding(bytes) ?? "utf-8";
  return iconv.decode(bytes, iconv.encodingExists(encoding) ? encoding : "utf-8");
}

/** The encoding that the first bytes prove: a byte-order mark, or the zero half of a UTF-16 character. */
export function markedEncoding(bytes: Buffer): string | undefined {
  const [first, second, third] = bytes;
  if (first === 0xef && second === 0xbb && third === 0xbf) return "utf-8";
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return "utf-16be";
  return undefined;
}

function declaredEncoding(bytes: Buffer): string | undefined {
  const declaration = /^\s*<\?xml\s[^>]*?encoding\s*=\s*["']([^"']+)["']/.exec(bytes.toString("latin1", 0, 200));
  return singleByteName(declaration?.[1]);
}

/** .NET's StringWriter labels UTF-8 output as UTF-16. Real UTF-16 is recognised earlier, so that label is dropped. */
function singleByteName(label: string | undefined): string | undefined {
  const bare = label?.toLowerCase().replace(/[^a-z0-9]/g, "");
  if (!bare || bare.startsWith("utf16")) return undefined;
  return Object.hasOwn(ALIASES, bare) ? ALIASES[bare] : label?.toLowerCase();
}

function decodeAs(bytes: Buffer, encoding: string): Decoded {
  const text = tryDecode(bytes, encoding);
  if (text !== undefined) return { text, encoding };
  const known: boolean = iconv.encodingExists(encoding);
  throw new EncodingError(known ? `the bytes are not valid ${encoding}` : `the encoding "${encoding}" is unknown`);
}

function tryDecode(bytes: Buffer, encoding: string): string | undefined {
  if (encoding === "utf-8") return isUtf8(bytes) ? bytes.toString("utf8") : undefined;
  if (encoding === "iso-8859-1") return bytes.toString("latin1");
  if (!iconv.encodingExists(encoding)) return undefined;
  const text = iconv.decode(bytes, encoding, { stripBOM: false });
  // iconv-lite puts U+FFFD for a byte that the code page lacks, and can even map it back.
  if (!encoding.startsWith("utf-16") && text.includes("\uFFFD")) return undefined;
  return encode(text, encoding).equals(bytes) ? text : undefined;
}
