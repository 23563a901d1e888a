import { setImmediate as nextTurn } from "node:timers/promises";
import { fitsPattern } from "../../config/patterns.js";
import type { RawHeaders } from "../../formats/http/headers.js";
import { type Envelope, isReference } from "../../formats/soap/envelope.js";
import { holdsCredentials, isComparable, isSecurityBlock, securityNoise } from "../../formats/soap/security.js";
import { canonicalForm } from "../../formats/xml/canonical.js";
import { holderOf, isAttribute, lineageOf, nameOf, pathTo, positionOf } from "../../formats/xml/leaves.js";
import { type Element, expandedName, type Node, subtree } from "../../formats/xml/tree.js";
import { type Expression, XPathError } from "../../formats/xml/xpath.js";
import { type HeaderRoles, hasOneTimeAuthorization } from "./header-roles.js";

/** Where an operation's credentials stand. */
export interface CredentialRule {
  headers: HeaderRoles;
  blocks: readonly string[];
  fields: readonly Expression[];
  /** Patterns, in lower case, for the names of values that are no secret whatever they look like. */
  notSecret: readonly string[];
}

export interface Credentials {
  /** Names and values of the HTTP headers that say who is calling. */
  http: [string, string[]][];
  /** The SOAP header blocks that do. */
  blocks: Element[];
  /** The other elements and attributes that do. */
  fields: Node[];
  present: boolean;
  /** Equal values prove an equal secret, which signatures and digests do not. */
  comparable: boolean;
  /** A field only points at its value, which stands elsewhere and may serve other parameters too. */
  indirect: boolean;
}

const FIELDS_PER_TURN = 100;

/** Throws XPathError. */
export function credentialsOf(headers: RawHeaders, envelope: Envelope, rule: CredentialRule): Credentials {
  const http = rule.headers.credentialsIn(headers);
  if (http.length + envelope.blocks.length + rule.fields.length === 0 && !envelope.signed) {
    return { http, blocks: [], fields: [], present: false, comparable: true, indirect: false };
  }
  const selected = new Set(rule.fields.flatMap((field) => field.nodes(envelope.document).map(holderOf)));
  if ([envelope.document, envelope.root, envelope.body].some((whole) => selected.has(whole))) {
    throw new XPathError("credentialFields selects the whole Body");
  }
  const blocks = envelope.blocks.filter((block) =>
    isSecurityBlock(block) ? holdsCredentials(block) : selected.has(block) || isListed(block, rule.blocks),
  );
  const all = new Set<Node>([...blocks, ...selected]);
  const isOutermost = (node: Node): boolean => !lineageOf(node).some((outer) => outer !== node && all.has(outer));
  const fields = [...selected].filter((node) => !blocks.includes(node as Element) && isOutermost(node));
  return {
    http,
    blocks,
    fields,
    present: http.length > 0 || all.size > 0 || envelope.signed,
    comparable:
      !envelope.signed && blocks.filter(isSecurityBlock).every(isComparable) && !hasOneTimeAuthorization(headers),
    indirect: [...all].some((node) => !isAttribute(node) && subtree(node as Element).some(pointsElsewhere)),
  };
}

/** At a multiRef, or at an attachment. */
function pointsElsewhere(element: Element): boolean {
  return isReference(element) || !!element.getAttribute("href")?.startsWith("cid:");
}

/** A list names header blocks by local name, or as `{namespace}local`. */
export function isListed(block: Element, patterns: readonly string[]): boolean {
  return patterns.some((pattern) =>
    fitsPattern(pattern.startsWith("{") ? expandedName(block) : nameOf(block), pattern),
  );
}

/** The whole credential without its nonces and timestamps. It must be hashed with a key before it is kept. */
export async function credentialText({ http, blocks, fields }: Credentials): Promise<string> {
  const omit = new Set(blocks.filter(isSecurityBlock).flatMap(securityNoise));
  const parts: unknown[] = [http, blocks.length > 0 ? await canonicalForm(blocks, { omit }) : ""];
  for (const field of fields) {
    // The key lacks the field, so it could not tell which of two cards a PIN is for.
    parts.push([
      pathTo(field),
      positionOf(field),
      isAttribute(field) ? field.value : await canonicalForm([field as Element]),
    ]);
    if (parts.length % FIELDS_PER_TURN === 0) await nextTurn();
  }
  return JSON.stringify(parts);
}
