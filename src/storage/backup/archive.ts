import { once } from "node:events";
import type { Readable, Writable } from "node:stream";

// A backup's content, before gzip: this line, then frames. A frame is a kind, a length of four bytes and a payload.
// A note is JSON, and rows are in the text format of PostgreSQL's COPY, which every major reads.

const MAGIC = Buffer.from("soapcache backup 1\n");
const KINDS = { note: 0x4e, rows: 0x52 };
const HEAD_BYTES = 5;

export interface TableNote {
  name: string;
  columns: string[];
  rows: number;
}

/** The first frame. Each table's rows follow in this order, and after each a note with its name. */
export interface Contents {
  schemaVersion: number;
  madeAt: number;
  tables: TableNote[];
}

export class NotAnArchive extends Error {}

export class ArchiveWriter {
  constructor(private readonly out: Writable) {
    out.write(MAGIC);
  }

  note(value: Contents | { end: string }): Promise<void> {
    return this.frame(KINDS.note, Buffer.from(JSON.stringify(value)));
  }

  rows(data: Buffer): Promise<void> {
    return this.frame(KINDS.rows, data);
  }

  private async frame(kind: number, payload: Buffer): Promise<void> {
    if (this.out.destroyed) throw this.out.errored ?? new Error("the file was closed");
    const head = Buffer.alloc(HEAD_BYTES, kind);
    head.writeUInt32BE(payload.length, 1);
    if (!this.out.write(Buffer.concat([head, payload]))) await once(this.out, "drain");
  }
}

/** Every method throws NotAnArchive for a file that is something else, damaged or cut off. */
export class ArchiveReader {
  private readonly chunks: AsyncIterator<Buffer>;
  private rest: Buffer = Buffer.alloc(0);

  constructor(input: Readable) {
    this.chunks = input[Symbol.asyncIterator]();
  }

  async contents(): Promise<Contents> {
    if (!(await this.read(MAGIC.length)).equals(MAGIC)) throw new NotAnArchive("it does not begin as one does");
    return JSON.parse((await this.frame()).payload.toString());
  }

  /** The rows of the next table. */
  async *rows(): AsyncGenerator<Buffer> {
    for (let frame = await this.frame(); frame.kind === KINDS.rows; frame = await this.frame()) yield frame.payload;
  }

  /** Only at its end does gzip check the whole. */
  async end(): Promise<void> {
    if (this.rest.length > 0 || (await this.next())) throw new NotAnArchive("it goes on after its last table");
  }

  private async frame(): Promise<{ kind: number; payload: Buffer }> {
    const head = await this.read(HEAD_BYTES);
    const kind = head.readUInt8(0);
    if (kind !== KINDS.note && kind !== KINDS.rows) throw new NotAnArchive("it is damaged");
    return { kind, payload: await this.read(head.readUInt32BE(1)) };
  }

  private async read(length: number): Promise<Buffer> {
    const parts = [this.rest];
    for (let held = this.rest.length; held < length; ) {
      const chunk = await this.next();
      if (!chunk) throw new NotAnArchive("it is cut off");
      parts.push(chunk);
      held += chunk.length;
    }
    const all = parts.length > 1 ? Buffer.concat(parts) : this.rest;
    this.rest = all.subarray(length);
    return all.subarray(0, length);
  }

  private async next(): Promise<Buffer | undefined> {
    try {
      return (await this.chunks.next()).value;
    } catch (error) {
      throw new NotAnArchive((error as Error).message);
    }
  }
}
