import { promisify } from "node:util";
import zlib from "node:zlib";
import { errorCode } from "../../base/errors.js";
import { headerTokens, type RawHeaders } from "./headers.js";

export type Coding = "gzip" | "deflate";

export class DecompressedTooLarge extends Error {}

const gunzip = promisify(zlib.gunzip);
const inflate = promisify(zlib.inflate);
const inflateRaw = promisify(zlib.inflateRaw);
const brotli = promisify(zlib.brotliDecompress);
const COMPRESSORS = { gzip: promisify(zlib.gzip), deflate: promisify(zlib.deflate) };

export function contentCodings(headers: RawHeaders): string[] {
  return headerTokens(headers, "content-encoding").filter((coding) => coding !== "identity");
}

/** The content without its coding, or undefined if that is unknown or damaged. Throws DecompressedTooLarge. */
export async function decompress(body: Buffer, headers: RawHeaders, limit: number): Promise<Buffer | undefined> {
  try {
    return await undo(body, contentCodings(headers), { maxOutputLength: Math.max(1, limit) });
  } catch (error) {
    if (errorCode(error) === "ERR_BUFFER_TOO_LARGE") throw new DecompressedTooLarge();
    return undefined;
  }
}

/** As much as the first few kilobytes give. They cannot expand more than about a thousand times. */
export async function decompressStart(start: Buffer, headers: RawHeaders): Promise<Buffer | undefined> {
  const codings = contentCodings(headers);
  if (codings.length === 0) return start;
  const options = { finishFlush: zlib.constants.Z_SYNC_FLUSH, maxOutputLength: 2 ** 25 };
  return await undo(start.subarray(0, 16 * 1024), codings, options).catch(() => undefined);
}

async function undo(body: Buffer, [coding, second]: string[], options: zlib.ZlibOptions): Promise<Buffer | undefined> {
  if (coding === undefined) return body;
  if (second !== undefined) return undefined;
  if (coding === "gzip" || coding === "x-gzip") return await gunzip(body, options);
  if (coding === "br") return await brotli(body, { maxOutputLength: options.maxOutputLength });
  if (coding !== "deflate") return undefined;
  // RFC 9110 says "deflate" has the zlib wrapper. .NET and IIS leave it off.
  const wrapped = body.length >= 2 && (body.readUInt8(0) & 0x0f) === 8 && body.readUInt16BE(0) % 31 === 0;
  return await (wrapped ? inflate : inflateRaw)(body, options);
}

export function compress(body: Buffer, coding: Coding): Promise<Buffer> {
  return COMPRESSORS[coding](body);
}

/** The coding that a caller likes best (RFC 9110, section 12.5.3), or undefined for none. */
export function preferredCoding(headers: RawHeaders): Coding | undefined {
  const tokens = headerTokens(headers, "accept-encoding");
  if (tokens.length === 0) return undefined;
  const weights = new Map<string, number>();
  for (const token of tokens) {
    const [name = "", weight = "1"] = token.split(/\s*;\s*q\s*=\s*/);
    weights.set(name, Number(weight) || 0);
  }
  const weightOf = (coding: string): number => weights.get(coding) ?? weights.get("*") ?? 0;
  const best = weightOf("deflate") > weightOf("gzip") ? "deflate" : "gzip";
  return weightOf(best) > 0 && weightOf(best) >= (weights.get("identity") ?? 0) ? best : undefined;
}
