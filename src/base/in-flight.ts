import { setTimeout as delay } from "node:timers/promises";

/** Up to this size a message is small: it fits in a socket's own buffer. */
export const SMALL_MESSAGE = 64 * 1024;
/** Large messages leave the rest free, so that a few of them cannot shut out all other calls. */
const LARGE_SHARE = 7 / 8;
const WAIT_MS = 1000;
const POLL_MS = 20;

/** Counts the requests and replies that this process holds, against its part of `limits.inFlight`. */
export class InFlight {
  bytes = 0;
  /** Many callers may be reading one cached reply. */
  private readonly holders = new Map<ArrayBufferLike, number>();

  constructor(readonly limit: () => number) {}

  /** For what is still arriving, and with a negative number once it has. */
  count(bytes: number): void {
    this.bytes += bytes;
  }

  /** Counts a message until the function returned is called, which must happen once. */
  hold({ buffer, length }: Buffer): () => void {
    if (length <= SMALL_MESSAGE) {
      this.count(length);
      return () => this.count(-length);
    }
    const change = (by: number): void => {
      const before = this.holders.get(buffer) ?? 0;
      if (before + by > 0) this.holders.set(buffer, before + by);
      else this.holders.delete(buffer);
      if (before === 0 || before + by === 0) this.count(by * buffer.byteLength);
    };
    change(1);
    return () => change(-1);
  }

  /** Whether a message that is counted with this size so far may go on arriving. One alone always may. */
  mayGrow(size: number): boolean {
    return size <= SMALL_MESSAGE || this.bytes <= size || this.bytes <= this.limit() * LARGE_SHARE;
  }

  /** Whether a message may be held too. */
  fits({ buffer, length }: Buffer): boolean {
    return length <= SMALL_MESSAGE || this.holders.has(buffer) || this.hasRoomFor(length);
  }

  /** Counts these bytes if there is room for them. */
  claim(bytes: number): boolean {
    const hasRoom = this.hasRoomFor(bytes);
    if (hasRoom) this.count(bytes);
    return hasRoom;
  }

  private hasRoomFor(bytes: number): boolean {
    return this.bytes <= SMALL_MESSAGE || this.bytes + bytes <= this.limit() * LARGE_SHARE;
  }

  /** Whether a call that holds `own` bytes must wait. One alone never does. */
  isFullBeside(own: number): boolean {
    return this.bytes > this.limit() && this.bytes > own + SMALL_MESSAGE;
  }
}

/** Tries until there is room, or a moment has passed. A try may take the room that it finds. */
export async function roomSoon(hasRoom: () => boolean): Promise<boolean> {
  for (const deadline = performance.now() + WAIT_MS; !hasRoom(); await delay(POLL_MS)) {
    if (performance.now() > deadline) return false;
  }
  return true;
}
