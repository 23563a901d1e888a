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

const SCHEMA_NS = /\/XMLSchema$/;
const ADDRESSING_POLICY_NS = /addressing\/(wsdl|metadata|policy)$/;
/** Such as `passwordExpired` or `sendPassword`, which speak of a password and are none. */
const HOLDS_TEXT = /(^|:)(string|normalizedString|token|base64Binary|hexBinary)$|password|secret/i;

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
