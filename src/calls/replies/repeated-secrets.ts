import { giveWay } from "../../base/timing.js";
import { charsetOf } from "../../formats/http/headers.js";
import { type Message, transferEncodingOf } from "../../formats/soap/message.js";
import { decodeStart } from "../../formats/xml/decode.js";
import { type CredentialRule, credentialsOf } from "../keys/credentials.js";
import { secretIn } from "../keys/secret-search.js";
import { secretsInReply } from "../keys/secrets.js";
import { type Plan, secretsOf } from "../planning/plan.js";
import type { ReadReply } from "./reading.js";
import type { StoredReply } from "./stored-reply.js";

/**
 * The name of a secret that stands anywhere in what others would get: one of the request's, or one that this very
 * reply gives its caller. Throws XPathError.
 */
export async function repeatedSecret(
  { body, meta }: StoredReply,
  { message, original }: ReadReply,
  plan: Plan,
  rule: CredentialRule,
): Promise<string | undefined> {
  const parsed = message && { message, credentials: credentialsOf([], message, rule) };
  await giveWay(body);
  // A per-call value is dealt with as the request's.
  const issued = secretsInReply(original.headers, parsed, rule).filter(({ value }) => !plan.values.includes(value));
  const secrets = [...secretsOf(plan), ...issued];
  if (secrets.length === 0) return undefined;

  const headers = meta.headers.map((text, at) => (at % 2 === 0 ? `\n${text}: ` : text)).join("");
  const texts = message
    ? textsOf(body, message)
    : [decodeStart(body, charsetOf(original.headers)), body.toString("latin1")];
  for (const text of [headers, ...texts]) {
    const name = await secretIn(text, secrets);
    if (name !== undefined) return name;
  }
  return undefined;
}

function textsOf(body: Buffer, message: Message): string[] {
  const { span, encoding, attachments } = message;
  const envelope = body === message.bytes ? message.text : decodeStart(body.subarray(span.start, span.end), encoding);
  const encoded = attachments.filter((part) => transferEncodingOf(part) === "base64");
  const decoded = encoded.map(({ start, end }) => Buffer.from(body.toString("latin1", start, end), "base64"));
  const around = [body.subarray(0, span.start), body.subarray(span.end), ...decoded];
  // Without its zero bytes, the ASCII in a UTF-16 attachment reads as it does in Latin-1.
  return [envelope, ...around.map((bytes) => bytes.toString("latin1").replaceAll("\0", ""))];
}
