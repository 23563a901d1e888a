import { joined } from "../../base/bytes.js";

// The framing of PostgreSQL's frontend/backend protocol, version 3.0: "Message Formats" in its manual.

export interface Message {
  /** The type byte as a character. The messages before the start-up has ended have none, and give "". */
  type: string;
  body: Buffer;
}

export class ProtocolViolation extends Error {}

export const SSL_REQUEST = 80877103;
export const GSS_REQUEST = 80877104;
export const CANCEL_REQUEST = 80877102;
const TEXT_TYPE = 25;

/** Cuts a byte stream into messages. A message over the limit is refused by its header, before it is buffered. */
export class Framer {
  private chunks: Buffer[] = [];
  private size = 0;

  get buffered(): number {
    return this.size;
  }

  push(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.size += chunk.length;
  }

  /** The next whole message, if it has arrived. Throws ProtocolViolation. */
  next(typed: boolean, limit: number): Message | undefined {
    const start = typed ? 1 : 0;
    if (this.size < start + 4) return undefined;
    if ((this.chunks[0] as Buffer).length < start + 4) this.chunks = [Buffer.concat(this.chunks)];
    const length = (this.chunks[0] as Buffer).readInt32BE(start);
    if (length < 4) throw new ProtocolViolation("a message has an impossible length");
    if (length > limit) throw new ProtocolViolation(`a message is larger than the bridge's limit of ${limit} bytes`);
    if (this.size < start + length) return undefined;

    const all = joined(this.chunks);
    this.size -= start + length;
    this.chunks = this.size > 0 ? [all.subarray(start + length)] : [];
    return { type: all.toString("latin1", 0, start), body: all.subarray(start + 4, start + length) };
  }
}

export function int32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeInt32BE(value);
  return bytes;
}

function int16(value: number): Buffer {
  return int32(value).subarray(2);
}

export function cString(text: string): Buffer {
  return Buffer.from(`${text.replaceAll("\0", "")}\0`);
}

export function message(type: string, ...parts: Buffer[]): Buffer {
  return Buffer.concat([Buffer.from(type), int32(parts.reduce((sum, part) => sum + part.length, 4)), ...parts]);
}

export const READY = message("Z", Buffer.from("I"));

export function errorResponse(severity: "ERROR" | "FATAL", code: string, text: string): Buffer {
  return message("E", ...[`S${severity}`, `V${severity}`, `C${code}`, `M${text}`, ""].map(cString));
}

/** A whole query result of text columns, ending with ReadyForQuery. */
export function resultSet(columns: readonly string[], rows: readonly (readonly (string | undefined)[])[]): Buffer {
  const describe = (name: string): Buffer[] => [
    cString(name),
    int32(0),
    int16(0),
    int32(TEXT_TYPE),
    int16(-1),
    int32(-1),
    int16(0),
  ];
  const cell = (value: string | undefined): Buffer[] =>
    value === undefined ? [int32(-1)] : [int32(Buffer.byteLength(value)), Buffer.from(value)];
  return Buffer.concat([
    message("T", int16(columns.length), ...columns.flatMap(describe)),
    ...rows.map((row) => message("D", int16(row.length), ...row.flatMap(cell))),
    message("C", cString(`SELECT ${rows.length}`)),
    READY,
  ]);
}
