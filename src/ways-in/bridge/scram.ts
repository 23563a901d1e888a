import { createHash, createHmac, pbkdf2Sync, randomBytes, timingSafeEqual } from "node:crypto";
import { ProtocolViolation } from "./wire.js";

export const MECHANISM = "SCRAM-SHA-256";
const ITERATIONS = 4096;

const hmac = (key: Buffer, text: string): Buffer => createHmac("sha256", key).update(text).digest();
const hash = (bytes: Buffer): Buffer => createHash("sha256").update(bytes).digest();

export interface Challenge {
  text: string;
  /** The server's last message if the client's proof is right. */
  verify(clientFinal: string): string | undefined;
}

/** The server's side of SCRAM-SHA-256 (RFC 5802 and RFC 7677), without channel binding. */
export class Scram {
  private readonly storedKey: Buffer;
  private readonly serverKey: Buffer;

  constructor(
    password: string,
    private readonly salt: Buffer = randomBytes(16),
  ) {
    const salted = pbkdf2Sync(password.normalize("NFKC"), salt, ITERATIONS, 32, "sha256");
    this.storedKey = hash(hmac(salted, "Client Key"));
    this.serverKey = hmac(salted, "Server Key");
  }

  challenge(clientFirst: string, ownNonce: string = randomBytes(18).toString("base64")): Challenge {
    const [, header, bare, clientNonce] = /^([ny],,)(n=[^,]*,r=([\x21-\x2b\x2d-\x7e]+))$/.exec(clientFirst) ?? [];
    if (!header) throw new ProtocolViolation("the first SCRAM message is malformed");
    const nonce = clientNonce + ownNonce;
    const text = `r=${nonce},s=${this.salt.toString("base64")},i=${ITERATIONS}`;
    const withoutProof = `c=${Buffer.from(header).toString("base64")},r=${nonce}`;
    const transcript = `${bare},${text},${withoutProof}`;

    const verify = (clientFinal: string): string | undefined => {
      if (!clientFinal.startsWith(`${withoutProof},p=`)) return undefined;
      const proof = Buffer.from(clientFinal.slice(withoutProof.length + 3), "base64");
      const signature = hmac(this.storedKey, transcript);
      const clientKey = Buffer.from(proof.map((byte, index) => byte ^ (signature[index] ?? 0)));
      return timingSafeEqual(hash(clientKey), this.storedKey)
        ? `v=${hmac(this.serverKey, transcript).toString("base64")}`
        : undefined;
    };
    return { text, verify };
  }
}
