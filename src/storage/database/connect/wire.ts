import type { Login } from "./login.js";

// https://www.postgresql.org/docs/current/protocol-message-formats.html

const CANCEL_REQUEST = 80_877_102;
const [ERROR, PARAMETER, READY] = [..."ESZ"].map((letter) => letter.charCodeAt(0));
const READ_ONLY_SIGNS = ["\0C25006\0", "default_transaction_read_only\0on\0"];

/** The process that a client's first packet asks to interrupt, or undefined if it asks for a session. */
export function cancelledBy(packet: Buffer): Login["key"] | undefined {
  if (packet.readInt32BE(4) !== CANCEL_REQUEST) return undefined;
  return { pid: packet.readInt32BE(8), secret: packet.readInt32BE(12) };
}

export function parametersIn(startup: Buffer): Record<string, string> {
  const pairs = startup.toString("utf8", 8).matchAll(/([^\0]+)\0([^\0]*)\0/g);
  return Object.fromEntries([...pairs].map(([, name, value]) => [name, value]));
}

/** What the server said on accepting this login. */
export function greetingOf({ parameters, key }: Login): Buffer {
  return Buffer.concat([
    message("R", integers(0)),
    ...Object.entries(parameters).map(([name, value]) => message("S", Buffer.from(`${name}\0${value}\0`))),
    message("K", integers(key.pid, key.secret)),
    message("Z", Buffer.from("I")),
  ]);
}

function message(type: string, body: Buffer): Buffer {
  return Buffer.concat([Buffer.from(type), integers(body.length + 4), body]);
}

function integers(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  for (const [index, value] of values.entries()) bytes.writeInt32BE(value, 4 * index);
  return bytes;
}

/** Follows a server's messages for a sign that it takes no more writes. It steps over rows by their length. */
export class ReadOnlyWatch {
  private held: Buffer = Buffer.alloc(0);
  private toSkip = 0;
  private hasSeenSign = false;

  /** True once the answer that held such a sign is complete. */
  read(chunk: Buffer): boolean {
    const data = this.held.length > 0 ? Buffer.concat([this.held, chunk]) : chunk;
    let at = this.toSkip;
    while (at + 5 <= data.length) {
      const type = data[at];
      const end = at + 1 + data.readUInt32BE(at + 1);
      if (type === ERROR || type === PARAMETER || type === READY) {
        if (end > data.length) break;
        if (type !== READY) this.hasSeenSign ||= READ_ONLY_SIGNS.some((sign) => data.subarray(at, end).includes(sign));
        else if (this.hasSeenSign) return true;
      }
      at = end;
    }
    this.toSkip = Math.max(0, at - data.length);
    if (at < data.length || this.held.length > 0) this.held = Buffer.from(data.subarray(at));
    return false;
  }
}
