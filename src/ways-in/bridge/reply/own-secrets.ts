import { isListed } from "../../../calls/keys/credentials.js";
import { isSecret } from "../../../calls/keys/secret-names.js";
import { type Secret, secretIn } from "../../../calls/keys/secret-search.js";
import { readRequest } from "../../../calls/request.js";
import type { Service } from "../../../calls/service.js";
import { fitsPattern } from "../../../config/patterns.js";
import { sqlCredentialNames } from "../../../config/sql.js";
import { isSecurityBlock } from "../../../formats/soap/security.js";
import { applyEdits, type Edit } from "../../../formats/xml/edit.js";
import { sourceOf } from "../../../formats/xml/tree.js";
import type { SqlResult } from "../sql-result.js";

// The credentials of a service's `sql` setting are the gateway's, and not the caller's. Providers repeat them in faults,
// which PostgreSQL writes to its log, and in header blocks that go both ways.

const MASK = "***";
/** The lengths from which a secret is masked as a word of its own, and inside one. Shorter ones match by chance. */
const AS_WORD = 3;
const IN_WORD = 5;

export async function withoutOwnSecrets(result: SqlResult, service: Service): Promise<SqlResult> {
  const { outcome, payload, fault, faultCode } = result;
  // A reply that repeats a secret is never cached.
  if (outcome === "fresh" || outcome === "stale") return result;
  const secrets = secretsOf(service);
  if (secrets.length === 0) return result;

  const safe = { ...result };
  if (fault) safe.fault = await masked(fault, secrets);
  if (faultCode) safe.faultCode = await masked(faultCode, secrets);
  if (payload?.trimStart().startsWith("<")) safe.payload = await withoutEchoedBlocks(payload, secrets, service);
  return safe;
}

function secretsOf({ config: { sql, notSecret } }: Service): Secret[] {
  const login = Buffer.from(`${sql.username}:${sql.password}`).toString("base64");
  const values = [
    ...(sql.password ? [sql.password, login].map((value) => ({ name: "password", value })) : []),
    ...Object.entries(sql.headers).map(([name, value]) => ({ name, value: value.replace(/^(basic|bearer) +/i, "") })),
    ...valuesIn(sql.soapHeaders, ""),
  ];
  const isExempt = (name: string): boolean => notSecret.some((pattern) => fitsPattern(name.toLowerCase(), pattern));
  return values.filter(({ name, value }) => isSecret(name, value, "credential") && !isExempt(name));
}

/** Each under the local name of its element or attribute. */
function valuesIn(value: unknown, name: string): Secret[] {
  if (Array.isArray(value)) return value.flatMap((item) => valuesIn(item, name));
  if (typeof value !== "object" || value === null) return [{ name, value: String(value) }];
  return Object.entries(value).flatMap(([key, inner]) => {
    if (/^(xmlns|xsi:|(soap:)?mustUnderstand$)/.test(key)) return [];
    return valuesIn(inner, key.startsWith("$") ? name : key.replace(/.*[}:]/, ""));
  });
}

/** A text that has a secret in another form, such as base64, is withheld. */
async function masked(given: string, secrets: Secret[]): Promise<string> {
  const values = secrets.map(({ value }) => value).filter(({ length }) => length >= AS_WORD);
  const text = values.sort((a, b) => b.length - a.length).reduce(mask, given);
  const name = await secretIn(text, secrets);
  if (name === undefined) return text;
  return `(withheld, since it repeats "${name}" of the sql setting; if that is no secret, list it under notSecret)`;
}

function mask(text: string, value: string): string {
  if (value.length >= IN_WORD) return text.replaceAll(value, MASK);
  return text.replace(/[a-z\d]+/gi, (word) => (word === value ? MASK : word));
}

async function withoutEchoedBlocks(xml: string, secrets: Secret[], { config, limits }: Service): Promise<string> {
  if (!xml.includes("Header") || (await secretIn(xml, secrets)) === undefined) return xml;
  // Only the Header is needed, and the text has been decoded already.
  const headers = ["Content-Type", "text/xml; charset=utf-8"];
  const { blocks, text } = await readRequest({ headers, body: Buffer.from(xml) }, limits, 2);
  const standing = sqlCredentialNames(config.sql).soap;
  const edits: Edit[] = [];
  for (const block of blocks.filter((one) => isSecurityBlock(one) || isListed(one, standing))) {
    const { open, close } = sourceOf(block);
    const span = { start: open.start, end: close.end };
    if ((await secretIn(text.slice(span.start, span.end), secrets)) !== undefined) edits.push({ ...span, text: "" });
  }
  return applyEdits(text, edits);
}
