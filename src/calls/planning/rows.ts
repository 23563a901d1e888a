import type { DataUse } from "../../cache/sources/labels.js";
import type { Message } from "../../formats/soap/message.js";
import { withValuesInPlace } from "../../formats/soap/references.js";
import { holderOf, isAttribute, type Leaf, leavesOf, nameOf, valueIn } from "../../formats/xml/leaves.js";
import { childElements, ELEMENT, type Node } from "../../formats/xml/tree.js";
import { type Expression, XPathError } from "../../formats/xml/xpath.js";
import type { Credentials } from "../keys/credentials.js";
import type { PerCallValue } from "../keys/per-call.js";
import type { Secret } from "../keys/secret-search.js";
import type { DeclaredUse } from "../rules/operation-rule.js";

interface Parts {
  message: Message;
  credentials: Credentials;
  perCall: readonly PerCallValue[];
  secrets: readonly Secret[];
}

const WILDCARD = /[*%?]/;
const LIST_SEPARATOR = /[\s,;|]+/;

/** The rows that one request reads or writes. It must see the tree before a key is made, which changes it. */
export function usesIn(declared: readonly DeclaredUse[], parts: Parts): DataUse[] {
  const expressions = new Set(declared.flatMap(({ row }) => row ?? []));
  const rows = new Map([...expressions].map((row) => [row, rowsIn(row, parts)]));
  return declared.map(({ path, row }) => ({ path, rows: row && rows.get(row) }));
}

/** Undefined in any doubt. */
function rowsIn(row: Expression, parts: Parts): string[] | undefined {
  const { message, secrets } = parts;
  if (!message.wholeBody || message.encrypted) return undefined;
  try {
    const values = valuesOf(row, parts)?.map((value) => value.trim());
    const isUnfit = (value: string): boolean => WILDCARD.test(value) || secrets.some((one) => one.value === value);
    if (!values || values.some(isUnfit)) return undefined;
    // One value may be a list of keys, or one key with a space in it.
    return [...new Set(values.flatMap((value) => [value, ...value.split(LIST_SEPARATOR).filter(Boolean)]))];
  } catch (error) {
    if (!(error instanceof XPathError)) throw error;
    return undefined;
  }
}

/** A credential may not reach a label, and a per-call value does not tell entries apart. */
function valuesOf(row: Expression, { message, credentials, perCall }: Parts): string[] | undefined {
  const hidden = [
    ...[...credentials.blocks, ...credentials.fields].flatMap(leavesOf),
    ...perCall.map(({ leaf }) => leaf),
  ];
  const selection = row.select(withValuesInPlace(message));
  if (selection.kind === "text") {
    return selection.whole && !hidden.some((leaf) => row.mayRead(leaf)) ? [selection.text] : undefined;
  }
  // By name and value, since the selection may be from a copy of the tree.
  const printOf = (leaf: Leaf): string => `${nameOf(leaf)} ${valueIn(leaf)}`;
  const prints = new Set(hidden.map(printOf));
  const leaves = selection.nodes.map(holderOf);
  if (!leaves.every(isLeaf) || leaves.some((leaf) => prints.has(printOf(leaf)))) return undefined;
  return leaves.map(valueIn);
}

function isLeaf(node: Node): node is Leaf {
  return isAttribute(node) || (node.nodeType === ELEMENT && childElements(node).length === 0);
}
