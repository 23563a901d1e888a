import { isSurelySecret } from "../calls/keys/secret-names.js";
import { scan } from "../formats/xml/scan.js";
import type { Snapshot } from "../upstream/wsdl/snapshot.js";

// What `init` can tell from a WSDL. These are guesses, and none of them turns caching on.

export interface Hints {
  /** Expressions for the elements and attributes that look like passwords. */
  credentialFields: string[];
  /** A policy asks for WS-Addressing. */
  addressing: boolean;
  /** ASP.NET's ASMX, which marks every reply private. */
  asmx: boolean;
}

const READ_VERBS =
  /^(get|find|search|list|query|read|fetch|lookup|retrieve|describe|check|track|count|consult[a-z]*|obter|is|has)(?![a-z])/;
/** Words that make a "get" or "check" more than a read. */
const NOT_READS = /token|session|login|ticket|nonce|random|create|update|delete|lock|check_?(in|out)|_?and_?[A-Z]/i;
/** Verbs that make a name which ends in "Query" or "Search" an action on one. */
const ACTIONS =
  /^(cancel|execute|exec|run|async|begin|start|stop|end|abort|close|open|submit|save|set|add|remove|register|subscribe|schedule|kill|prepare|reset|clear|send|store|put|insert)(?![a-z])/;
/** Words of operations whose equal requests get a new page, or a new state of a job, each time. */
const CURSOR_WORDS = /^(more|next|cursor|continue|continuation|scroll|iterator|async|poll|pull|dequeue)$/;
/** Parameters that name a position that the provider holds. Not "discontinued" or "continueOnError". */
const CURSOR_PARAMETER =
  /(?<!pre)cursor|(?<!dis)continu(e|ation)(?!_?on_?(error|fail))|locator$|iterator|scroll|enumerationContext|^(query|search|result_?set)_?(id|handle)$/i;

const SCHEMA_NS = /\/XMLSchema$/;
const ADDRESSING_POLICY_NS = /addressing\/(wsdl|metadata|policy)$/;
/** Such as `passwordExpired` or `sendPassword`, which speak of a password and are none. */
const HOLDS_TEXT = /(^|:)(string|normalizedString|token|base64Binary|hexBinary)$|password|secret/i;

export function looksLikeRead(operation: string, parameters: readonly string[] = []): boolean {
  const name = operation.replace(/^[A-Z]+(?=_)|^[A-Z]/, (start) => start.toLowerCase());
  const words = name.split(/[_.-]|(?<=[a-z\d])(?=[A-Z])/).map((word) => word.toLowerCase());
  const isCursor =
    words.some((word) => CURSOR_WORDS.test(word)) || parameters.some((one) => CURSOR_PARAMETER.test(one));
  if (isCursor || ACTIONS.test(name) || NOT_READS.test(name.replace(/and(?![A-Z_])/g, ""))) return false;
  return READ_VERBS.test(name) || /(Search|Lookup|Query)(Request)?$/.test(name);
}

export async function hintsIn({ documents }: Snapshot, upstream: string): Promise<Hints> {
  const fields = new Set<string>();
  const hints = { addressing: false, asmx: /\.asmx\b/i.test(upstream) };
  for (const { text } of documents) {
    await scan(
      text,
      {
        open({ uri, local, attributes }): void {
          hints.addressing ||= ADDRESSING_POLICY_NS.test(uri) && /^(Using)?Addressing$/.test(local);
          hints.asmx ||= local === "address" && /\.asmx\b/i.test(attributes.location?.value ?? "");
          const declares = local === "part" || (SCHEMA_NS.test(uri) && (local === "element" || local === "attribute"));
          const [name = "", type] = [attributes.name?.value, attributes.type?.value];
          if (declares && isPassword(name, type)) fields.add(`//${local === "attribute" ? "@" : ""}${name}`);
        },
      },
      { maxDepth: 500, allowDoctype: true },
    );
  }
  return { ...hints, credentialFields: [...fields].sort() };
}

/** With no type of its own, only a name that is nothing but the word counts: `changePassword` is an operation. */
function isPassword(name: string, type: string | undefined): boolean {
  if (!/^[A-Za-z_][\w.-]*$/.test(name) || !isSurelySecret(name)) return false;
  if (/(Request|Response|Result|Return|Fault|Exception)$/.test(name)) return false;
  const isOwnWrapper = type?.replace(/^.*:/, "") === name;
  return type && !isOwnWrapper ? HOLDS_TEXT.test(type) : /^(pass(word|wd)?|pwd|secret|api_?key)$/i.test(name);
}
