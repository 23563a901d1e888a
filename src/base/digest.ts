import { createHash, createHmac, hash, timingSafeEqual } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";

export function sha256(data: string | Buffer): string {
  return hash("sha256", data, "hex");
}

/** How much is hashed or decoded in one turn of the event loop. */
export const LARGE = 2 ** 20;

/** For data that may be large. Text counts by its UTF-16 units, since a slice may end within a character. */
export async function sha256InTurns(data: string | Buffer): Promise<string> {
  const digest = createHash("sha256");
  for (let at = 0; at < data.length; at += LARGE) {
    if (data.length > LARGE) await nextTurn();
    if (typeof data === "string") digest.update(data.slice(at, at + LARGE), "utf16le");
    else digest.update(data.subarray(at, at + LARGE));
  }
  return digest.digest("hex");
}

/** What sha256 gives for the text. */
export async function utf8Sha256InTurns(text: string): Promise<string> {
  if (text.length <= LARGE) return sha256(text);
  const digest = createHash("sha256");
  for (let at = 0, end = 0; at < text.length; at = end) {
    await nextTurn();
    const endsWithinPair = (text.codePointAt(at + LARGE - 1) ?? 0) > 0xffff;
    end = at + LARGE + (endsWithinPair ? 1 : 0);
    digest.update(text.slice(at, end));
  }
  return digest.digest("hex");
}

/** A digest of several values that keeps their boundaries: ["ab", "c"] and ["a", "bc"] differ. */
export function digestOf(parts: readonly unknown[]): string {
  return sha256(JSON.stringify(parts));
}

/** Stirs two 32-bit numbers into one. It is quick, and no secret is safe with it. */
export function mixed(one: number, other: number): number {
  let bits = Math.imul(one, 0x9e3779b1) ^ other;
  bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return (bits ^ (bits >>> 16)) >>> 0;
}

export function keyedDigestOf(secret: string, parts: readonly unknown[]): string {
  return createHmac("sha256", secret).update(JSON.stringify(parts)).digest("hex");
}

/** Compares in time that does not depend on where the two differ. */
export function sameSecret(given: string, expected: string): boolean {
  const fixedLength = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(fixedLength(given), fixedLength(expected));
}
