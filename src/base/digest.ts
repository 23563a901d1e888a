import { createHash, createHmac, hash, timingSafeEqual } from "node:crypto";

export function sha256(data: string | Buffer): string {
  return hash("sha256", data, "hex");
}

/** A digest of several values that keeps their boundaries: ["ab", "c"] and ["a", "bc"] differ. */
export function digestOf(parts: readonly unknown[]): string {
  return sha256(JSON.stringify(parts));
}

export function keyedDigestOf(secret: string, parts: readonly unknown[]): string {
  return createHmac("sha256", secret).update(JSON.stringify(parts)).digest("hex");
}

/** Compares in time that does not depend on where the two differ. */
export function sameSecret(given: string, expected: string): boolean {
  const fixedLength = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(fixedLength(given), fixedLength(expected));
}
