import { once } from "node:events";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Dicer } from "@fastify/busboy";

export interface MimePart {
  /** By lower-case name. */
  headers: Record<string, string[]>;
  /** Where the content stands in the whole message. */
  start: number;
  end: number;
}

export class MalformedMultipart extends Error {}

const MOST_PARTS = 1000;
const SLICE = 256 * 1024;
const HEADERS_END = "\r\n\r\n";

/** The parts of a multipart body (RFC 2046, section 5.1). Throws MalformedMultipart. */
export async function splitMultipart(bytes: Buffer, boundary: string | undefined): Promise<MimePart[]> {
  if (!boundary || boundary.length > 200) throw new MalformedMultipart("its Content-Type has no usable boundary");
  const found = await parse(bytes, boundary);

  // The parser gives no offsets. They follow from the lengths, and each must end at a delimiter.
  const delimiter = Buffer.from(`\r\n--${boundary}`);
  const isDelimiterAt = (at: number): boolean => bytes.subarray(at, at + delimiter.length).equals(delimiter);
  let at = bytes.subarray(0, delimiter.length - 2).equals(delimiter.subarray(2)) ? -2 : bytes.indexOf(delimiter);
  const parts = found.map(({ headers, length }): MimePart => {
    const start = bytes.indexOf(HEADERS_END, at + delimiter.length) + HEADERS_END.length;
    at = start + length;
    if (!headers || !isDelimiterAt(at)) throw new MalformedMultipart("a part's headers or its end cannot be found");
    return { headers, start, end: at };
  });
  const isClosed = bytes.toString("latin1", at + delimiter.length, at + delimiter.length + 2) === "--";
  if (parts.length === 0 || !isClosed) throw new MalformedMultipart("it does not end with its closing boundary");
  return parts;
}

interface Parsed {
  headers?: MimePart["headers"];
  length: number;
}

async function parse(bytes: Buffer, boundary: string): Promise<Parsed[]> {
  const parser = new Dicer({ boundary });
  const parts: Parsed[] = [];
  const ends: Promise<unknown>[] = [];
  parser.on("error", () => undefined);
  parser.on("part", (stream) => {
    const part: Parsed = { length: 0 };
    parts.push(part);
    stream.on("header", (headers) => {
      part.headers = headers as MimePart["headers"];
    });
    stream.on("data", (chunk: Buffer) => {
      part.length += chunk.length;
    });
    ends.push(once(stream, "end").catch(() => undefined));
  });
  for (let at = 0; at < bytes.length; at += SLICE) {
    parser.write(bytes.subarray(at, at + SLICE));
    await nextTurn();
    if (parts.length > MOST_PARTS) throw new MalformedMultipart(`it has over ${MOST_PARTS} parts`);
  }
  // Not the parser's "finish", which some broken messages never bring about. All its work is done within a turn.
  await Promise.race([Promise.all(ends), nextTurn()]);
  return parts;
}
