import { fstatSync, writeFile } from "node:fs";
import { Writable } from "node:stream";
import { setTimeout as delay } from "node:timers/promises";

export interface LogDestination {
  write(text: string): void;
  /** What it has taken and not yet passed on, as a stream reports it. */
  readonly writableLength?: number;
}

/** About 15,000 lines of the access log. */
const ACCESS_BACKLOG = 4 * 2 ** 20;
/** Higher, so that warnings still find room when access lines no longer do. */
const WHOLE_BACKLOG = 2 * ACCESS_BACKLOG;
const DRAIN_LIMIT_MS = 5000;

/** Where a process's log lines go. A reader that falls behind costs lines, and never time or more than a bounded backlog. */
export class LogOutput {
  private isUsed = false;

  constructor(private readonly destination: LogDestination) {}

  /** For a destination that must be given one line at a time. */
  static lineByLine(destination: LogDestination): LogOutput {
    return new LogOutput({
      write: (text) => {
        for (const line of text.split(/(?<=\n)/)) destination.write(line);
      },
      get writableLength() {
        return destination.writableLength ?? 0;
      },
    });
  }

  private get backlog(): number {
    return this.destination.writableLength ?? 0;
  }

  write(line: string): void {
    this.isUsed = true;
    if (this.backlog < WHOLE_BACKLOG) this.destination.write(line);
  }

  /** Whether access lines may be written now. */
  get hasRoom(): boolean {
    return this.backlog < ACCESS_BACKLOG;
  }

  /** Gives the reader a few seconds to catch up, and says whether it did. */
  async drain(): Promise<boolean> {
    if (!this.isUsed) return true;
    const deadline = Date.now() + DRAIN_LIMIT_MS;
    while (this.backlog > 0 && Date.now() < deadline) await delay(5);
    return this.backlog === 0;
  }
}

let standard: LogOutput | undefined;

/** Node waits for a terminal or a file to take what is written. Only a pipe or a socket is safe to write directly. */
export function standardOutput(): LogOutput {
  if (!standard) {
    const kind = fstatSync(1);
    const neverWaits = process.platform !== "win32" && (kind.isFIFO() || kind.isSocket());
    standard = new LogOutput(neverWaits ? process.stdout : throughThreadPool(1));
  }
  return standard;
}

/** False if a log went to standard output, and its reader has not taken the end of it. */
export async function drainStandardOutput(): Promise<boolean> {
  return (await standard?.drain()) ?? true;
}

/** A write that fails, as on a full disk, is lost, and the next is tried. */
function throughThreadPool(fd: number): Writable {
  return new Writable({
    writev: (chunks, done) => writeFile(fd, Buffer.concat(chunks.map(({ chunk }) => chunk)), () => done()),
  });
}
