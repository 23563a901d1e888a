import { unescape as percentDecode } from "node:querystring";
import { type RawHeaders, unquote } from "../../formats/http/headers.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { isAttribute, leavesOf, lineageOf, nameOf, valueIn } from "../../formats/xml/leaves.js";
import { childElements, type Element, type Node, subtree, TEXT } from "../../formats/xml/tree.js";
import type { Credentials } from "./credentials.js";
import { type HeaderRoles, namesIn } from "./header-roles.js";
import { isNoSecret, isSurelySecret, suggestsSecret } from "./secret-names.js";

/** A value that only its caller and the provider may see, and the name under which it was sent. */
export interface Secret {
  name: string;
  value: string;
}

const CONSTANT = /^(true|false|null|none)$/i;
/** An algorithm, a profile or an audience. */
const IDENTIFIER = /^(https?:\/\/[^\s?@]*|urn:(?!uuid)\S*)$/;

/** In the headers that are credentials, and in the parameters of a query whose names suggest one. */
export function secretsInHttp(headers: RawHeaders, path: string, roles: HeaderRoles): Secret[] {
  const inHeaders = namesIn(headers)
    .filter((name) => roles.isSensitive(name) && !isNoSecret(name))
    .flatMap((name) => roles.valuesOf(headers, name).flatMap((value) => secretsInHeader(name, value)));
  return [...inHeaders, ...secretsInPath(path)];
}

export function secretsInPath(path: string): Secret[] {
  return pairsIn(path)
    .filter(({ name }) => suggestsSecret(name))
    .flatMap(withDecoded);
}

/** Those that the gateway itself adds to every call. */
export function secretsInUrl({ username, password, pathname, search }: URL): Secret[] {
  const login = Buffer.from(`${percentDecode(username)}:${percentDecode(password)}`).toString("base64");
  const inLogin = username || password ? secretsInHeader("authorization", `Basic ${login}`) : [];
  return [...inLogin, ...secretsInPath(pathname + search)];
}

/** A provider may repeat the header's value as a whole, or only what it has read out of it. */
export function secretsInHeader(name: string, value: string): Secret[] {
  if (name === "cookie") {
    const [cookie = "", content = cookie] = value.split(/=(.*)/s);
    return isNoSecret(cookie) ? [] : withDecoded({ name: cookie, value: unquote(content) });
  }
  const [, scheme = "", rest = value] = /^([a-z][\w-]*) +(.+)$/is.exec(value) ?? [];
  const inner = pairsIn(rest).filter((pair) => suggestsSecret(pair.name) || pair.value.length >= 16);
  if (scheme.toLowerCase() === "basic") {
    const login = Buffer.from(rest, "base64");
    for (const text of new Set([login.toString("utf8"), login.toString("latin1")])) inner.push(secretInLogin(text));
  } else if (/^[^:\s]+:[^:\s/]+$/.test(rest)) inner.push(secretInLogin(rest));
  return [{ name, value: rest }, ...inner].flatMap(withDecoded);
}

/** Some providers take an API key as the user name, with no password or an "X". */
function secretInLogin(login: string): Secret {
  const [user = "", password = ""] = login.split(/:(.*)/s);
  return password.length <= 1 && user.length >= 8
    ? { name: "key", value: user }
    : { name: "password", value: password };
}

function pairsIn(text: string): Secret[] {
  return [...text.matchAll(/(?<![\w.-])([\w.-]+)=("[^"]*"|[^\s,;&?"=][^\s,;&?"]*)/g)].map(
    ([, name = "", value = ""]) => ({
      name,
      value: unquote(value),
    }),
  );
}

function withDecoded({ name, value }: Secret): Secret[] {
  const forms = new Set([value, percentDecode(value), percentDecode(value.replaceAll("+", " "))]);
  return [...forms].filter((form) => form.trim() !== "").map((form) => ({ name, value: form.trim() }));
}

/** In the credentials, and under names that give them away. `perCall` holds the leaves that are dealt with apart. */
export function secretsInEnvelope(request: Envelope, credentials: Credentials, perCall: ReadonlySet<Node>): Secret[] {
  const declared = [...credentials.blocks, ...credentials.fields];
  const inCredentials = new Set<Node>(declared.flatMap(leavesOf));
  const isSecret = (leaf: Node): boolean => {
    if (perCall.has(leaf) || isNoSecret(nameOf(leaf))) return false;
    if (inCredentials.has(leaf) || isSurelySecret(nameOf(leaf))) return true;
    const lineage = request.header ? lineageOf(leaf) : [];
    return lineage.includes(request.header as Node) && lineage.some((node) => suggestsSecret(nameOf(node)));
  };
  const found = leavesOf(request.root)
    .filter(isSecret)
    .map((leaf) => ({ name: nameOf(leaf), value: valueIn(leaf).trim() }));
  return [...found, ...declared.flatMap(mixedTextIn)].filter(
    ({ name, value }) => value !== "" && !CONSTANT.test(value) && (isSurelySecret(name) || !IDENTIFIER.test(value)),
  );
}

/** Text that stands beside child elements, and so in no leaf. */
function mixedTextIn(node: Node): Secret[] {
  const parents = isAttribute(node) ? [] : subtree(node as Element).filter((one) => childElements(one).length > 0);
  return parents.flatMap((parent) =>
    [...parent.childNodes]
      .filter((child) => child.nodeType === TEXT)
      .map((child) => ({ name: nameOf(parent), value: child.nodeValue?.trim() ?? "" })),
  );
}
