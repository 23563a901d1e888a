import { isUtf8 } from "node:buffer";
import { unescape as percentDecode } from "node:querystring";
import { setImmediate as nextTurn } from "node:timers/promises";
import { fitsPattern } from "../../config/patterns.js";
import { type RawHeaders, unquote } from "../../formats/http/headers.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { SIGNATURE_NS } from "../../formats/soap/names.js";
import { targetOf } from "../../formats/soap/references.js";
import { isSecurityBlock } from "../../formats/soap/security.js";
import { isAttribute, type Leaf, leavesOf, lineageOf, nameOf, parentOf, valueIn } from "../../formats/xml/leaves.js";
import { childElements, type Element, type Node, subtree, TEXT } from "../../formats/xml/tree.js";
import type { CredentialRule, Credentials } from "./credentials.js";
import { type HeaderRoles, namesIn } from "./header-roles.js";
import {
  isSecret,
  isSecretAlone,
  isSurelySecret,
  looksRandom,
  namesLogin,
  namesSecret,
  type Standing,
  suggestsSecret,
} from "./secret-names.js";
import { MOST_SECRETS, type Secret } from "./secret-search.js";

// Which of a message's values are secret.

/** A value that may be a secret. */
interface Placed extends Secret {
  standing: Standing;
}

export interface SecretsInput {
  headers: RawHeaders;
  path: string;
  message: Envelope;
  credentials: Credentials;
  /** The leaves that are dealt with apart. */
  perCall: ReadonlySet<Node>;
}

/** An element or a pair in text that is not parsed: a message inside a value, or the end of a large Body. */
const NAMED_IN_TEXT = /(?:pass|pwd|secret|key|token)\w{0,20}(?:(?:\s[^<>]{0,200})?>|=)([^<>;&\s"']{1,200})/gi;
/** Under a name that says nothing, a shorter value in a reply is a status or a count. */
const SHORTEST_ISSUED = 5;
const SLICE = 256 * 1024;
/** Of a longer secret only the start is looked for. */
const LONGEST_KEPT = 4096;

export async function secretsInRequest(request: SecretsInput, rule: CredentialRule): Promise<Secret[]> {
  const { headers, path, message, credentials, perCall } = request;
  const declared = [...credentials.blocks, ...credentials.fields];
  const standingOf = standings(message, declared);
  const leaves = leavesOf(message.root).filter((leaf) => !perCall.has(leaf));
  const values = [
    ...valuesInHeaders(headers, rule.headers),
    ...valuesAt(leaves, standingOf, message),
    ...declared.flatMap(mixedTextIn),
  ];

  const secrets = values.filter(({ name, value, standing }) => isSecret(name, value, standing));
  const inCredentials = ({ standing }: Placed): boolean => standing === "credential";
  const opensDoor = secrets.filter(inCredentials).some(({ name, value }) => namesSecret(name) || looksRandom(value));
  if (!opensDoor) secrets.push(...values.filter(inCredentials).filter(({ name, value }) => isSecretAlone(name, value)));
  const texts = message.wholeBody ? leaves.map(valueIn) : [message.text];
  const unparsed = await secretsInText(texts.filter((text) => /[>=]./.test(text)).join("\n"));
  return allFormsOf([...secrets, ...secretsInPath(path), ...unparsed], rule);
}

/** A batch may have one login in each item. */
function allFormsOf(secrets: Secret[], rule: CredentialRule): Secret[] {
  if (secrets.length === 0) return [];
  const distinct = (some: Secret[]): Secret[] => [
    ...new Map(some.map(({ name, value }) => [value, { name, value }])).values(),
  ];
  const found = new Map<string, Secret>();
  for (const secret of distinct(notExempt(secrets, rule))) {
    for (const form of withParts(secret)) found.set(form.value, form);
    if (found.size > MOST_SECRETS) break;
  }
  return [...found.values()];
}

/** Those that a reply gives its caller: a new session, or a renewed token. */
export function secretsInReply(
  headers: RawHeaders,
  reply: { message: Envelope; credentials: Credentials } | undefined,
  rule: CredentialRule,
): Secret[] {
  const inHeaders = namesIn(headers).flatMap((name) => secretsInReplyHeader(name, headers, rule));
  if (!reply || reply.message.blocks.length + rule.fields.length === 0) return inHeaders;
  const { message, credentials } = reply;
  // What a provider signs its replies with is no secret, and `echoesCredentials` has the rest of that block.
  const blocks = message.blocks.filter((block) => !isSecurityBlock(block) && block.namespaceURI !== SIGNATURE_NS);
  const standingOf = standings(message, credentials.blocks);
  const inBlocks = blocks
    .flatMap(leavesOf)
    .filter((leaf) => standingOf(leaf) !== "anywhere" || isSurelySecret(nameOf(leaf)));
  // An expression for the request may miss a renewed token in the reply, and one such as //Key finds data there too.
  const names = new Set(rule.fields.flatMap(({ names }) => [...names]).filter(namesToken));
  const named = names.size > 0 ? leavesOf(message.body).filter((leaf) => names.has(nameOf(leaf))) : [];
  const inFields = credentials.fields
    .flatMap(leavesOf)
    .filter((leaf) => namesToken(nameOf(leaf)) || looksRandom(valueIn(leaf)));
  const issued = valuesAt([...inBlocks, ...named, ...inFields], () => "login", message).filter(
    ({ name, value }) => isSecret(name, value, "login") && (namesSecret(name) || value.length >= SHORTEST_ISSUED),
  );
  return [...inHeaders, ...allFormsOf(issued, rule)];
}

function namesToken(name: string): boolean {
  return namesSecret(name) && !/^key$/i.test(name);
}

export function secretsInReplyHeader(name: string, headers: RawHeaders, rule: CredentialRule): Secret[] {
  const isCookie = name === "set-cookie";
  if (!rule.headers.isSensitive(name) && !isCookie) return [];
  const given = rule.headers.valuesOf(headers, name);
  const cookies = given.map((cookie) => cookie.split(";", 1)[0]?.trim() ?? "");
  const values = isCookie
    ? cookies.filter((cookie) => !rule.headers.ignoresCookie(cookie)).map(cookieIn)
    : given.map((value) => ({ name, value }));
  const issued = values.filter((one) => one.value.length >= 8 && isSecret(one.name, one.value, "login"));
  return notExempt(issued.flatMap(withParts), rule);
}

/** Those that the gateway itself adds to every call. */
export function secretsInUrl({ username, password, pathname, search }: URL): Secret[] {
  const login = Buffer.from(`${percentDecode(username)}:${percentDecode(password)}`).toString("base64");
  const inLogin = username || password ? withParts({ name: "authorization", value: `Basic ${login}` }) : [];
  return [...inLogin, ...secretsInPath(pathname + search)];
}

function secretsInPath(path: string): Secret[] {
  return pairsIn(path)
    .filter(({ name, value }) => namesSecret(name) && isSecret(name, value, "login"))
    .flatMap(withParts);
}

export function isExempt(name: string, { notSecret }: CredentialRule): boolean {
  return notSecret.some((pattern) => fitsPattern(name.toLowerCase(), pattern));
}

export function notExempt(secrets: readonly Secret[], rule: CredentialRule): Secret[] {
  return secrets.filter(({ name }) => !isExempt(name, rule));
}

/** Tells where each leaf of a message stands, given its declared credentials. */
export function standings({ root, header, body }: Envelope, declared: readonly Node[]): (leaf: Leaf) => Standing {
  const credentials = new Set(declared);
  const known = new Map<Node, Standing>();
  const standingOf = (node: Node): Standing => {
    const parent = node === root ? undefined : parentOf(node);
    const around = parent ? (known.get(parent) ?? standingOf(parent)) : "anywhere";
    let standing = credentials.has(node) ? "credential" : around;
    if (standing === "anywhere" && parent && parent !== body) {
      const isInHeader = !!header && lineageOf(node).includes(header);
      if (isInHeader ? suggestsSecret(nameOf(node)) : node.firstChild && namesLogin(nameOf(node))) standing = "login";
    }
    known.set(node, standing);
    return standing;
  };
  return standingOf;
}

/** With SOAP encoding, the value stands elsewhere under a name that says nothing. */
function valuesAt(leaves: Leaf[], standingOf: (leaf: Leaf) => Standing, message: Envelope): Placed[] {
  // Many stubs may point at one long value.
  const known = new Map<Leaf, string>();
  return leaves.map((leaf) => {
    const target = isAttribute(leaf) ? undefined : targetOf(leaf, message);
    const holder = target && childElements(target).length === 0 ? target : leaf;
    if (!known.has(holder)) known.set(holder, valueIn(holder).trim().slice(0, LONGEST_KEPT));
    return { name: nameOf(leaf), value: known.get(holder) as string, standing: standingOf(leaf) };
  });
}

/** Text that stands beside child elements, and so in no leaf. */
function mixedTextIn(node: Node): Placed[] {
  const parents = isAttribute(node) ? [] : subtree(node as Element).filter((one) => childElements(one).length > 0);
  return parents.flatMap((parent) =>
    [...parent.childNodes]
      .filter((child) => child.nodeType === TEXT)
      .map((child): Placed => ({ name: nameOf(parent), value: child.nodeValue?.trim() ?? "", standing: "credential" })),
  );
}

function valuesInHeaders(headers: RawHeaders, roles: HeaderRoles): Placed[] {
  return namesIn(headers)
    .filter((name) => roles.isSensitive(name))
    .flatMap((name) =>
      roles.valuesOf(headers, name).map((value) => (name === "cookie" ? cookieIn(value) : { name, value })),
    )
    .map(({ name, value }) => ({ name, value, standing: "credential" }));
}

function cookieIn(pair: string): Secret {
  const [name = "", value = name] = pair.split(/=(.*)/s);
  return { name, value: unquote(value) };
}

async function secretsInText(text: string): Promise<Secret[]> {
  const found: Secret[] = [];
  for (let at = 0; at < text.length; at += SLICE) {
    if (at > 0) await nextTurn();
    const slice = text.slice(Math.max(0, at - 500), at + SLICE);
    for (const { index, 0: match, 1: value = "" } of slice.matchAll(NAMED_IN_TEXT)) {
      const name = (/\w*$/.exec(slice.slice(Math.max(0, index - 30), index))?.[0] ?? "") + /^\w*/.exec(match)?.[0];
      if (isSecret(name, value, "anywhere") && found.push({ name, value }) > MOST_SECRETS) return found;
    }
  }
  return found;
}

/** A provider may repeat a value as a whole, or only what it has read out of it. */
function withParts({ name, value: given }: Secret): Secret[] {
  const [, value = given] = /^(?:basic|bearer|token) +(.+)$/is.exec(given) ?? [];
  const start = value.slice(0, LONGEST_KEPT);
  const wholes = [start, ...decodedFrom(start)].flatMap((text) => [
    text,
    percentDecode(text),
    percentDecode(text.replaceAll("+", " ")),
  ]);
  const forms = new Set([...new Set(wholes)].flatMap((text) => [text, ...partsOf(text)]).map((form) => form.trim()));
  return [...forms].filter((form) => form !== "").map((form) => ({ name, value: form }));
}

function partsOf(text: string): string[] {
  const pairs = pairsIn(text).filter(({ name, value }) => namesSecret(name) && value.length >= 3);
  const [, afterScheme = ""] = /^[a-z][\w-]* +(\S{8,})$/i.exec(text) ?? [];
  const pieces = text.split(/[\s"',;&:={}|/]+/).filter(looksRandom);
  return [...pairs.map(({ value }) => value), afterScheme, ...pieces, secretInLogin(text)];
}

/** Some providers take an API key as the user name, with no password or an "X". */
function secretInLogin(text: string): string {
  const [, user = "", password = ""] = /^(?!https?:|urn:)([^:{]+):(.*)$/s.exec(text) ?? [];
  return password.length <= 1 && user.length >= 8 ? user : password;
}

/** The text that a value is the base64 of, if it is. */
function decodedFrom(value: string): string[] {
  if (!/^[\w+/-]{4,}={0,2}$/.test(value)) return [];
  const bytes = Buffer.from(value, "base64");
  const text = bytes.toString(isUtf8(bytes) ? "utf8" : "latin1");
  const isText = /^[ -~]{6,}$/.test(text) || /^[ -~\p{L}]{2,}:[ -~\p{L}\p{S}]*$/u.test(text);
  return isText ? [text] : [];
}

function pairsIn(text: string): Secret[] {
  if (!/[=:]/.test(text)) return [];
  const pairs = text.matchAll(/(?<![\w.-])([\w.-]+)(?:=|":\s*)("[^"]*"|[^\s,;&?"=][^\s,;&?"]*)/g);
  return [...pairs].map(([, name = "", value = ""]) => ({ name, value: unquote(value) }));
}
