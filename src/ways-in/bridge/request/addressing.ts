import { suggestsSecret } from "../../../calls/keys/secret-names.js";
import type { NewElement } from "../../../formats/xml/write.js";
import { ADDRESSING_2004, type Addressing } from "../../../upstream/wsdl/model/addressing.js";
import { sameName } from "../../../upstream/wsdl/model/types.js";

/** The WS-Addressing blocks of a request, but for those that the caller has given. */
export function addressingBlocksFor(
  { namespace, action }: Addressing,
  { to, messageId }: { to: URL; messageId: string },
  given: readonly NewElement[],
): NewElement[] {
  const block = (name: string, child: string | NewElement): NewElement => ({
    name: { namespace, name },
    attributes: [],
    children: [child],
  });
  const blocks = [block("Action", action), block("MessageID", messageId), block("To", withoutSecrets(to))];
  // Only the later version takes the anonymous address for granted.
  if (namespace === ADDRESSING_2004) blocks.push(block("ReplyTo", block("Address", `${namespace}/role/anonymous`)));
  return blocks.filter(({ name }) => !given.some((other) => sameName(other.name, name)));
}

/** The envelope may be stored, so its `To` has neither the URL's login nor a key from its query. */
function withoutSecrets({ origin, pathname, search }: URL): string {
  const pairs = search.slice(1).split("&");
  const query = pairs.filter((pair) => !suggestsSecret(pair.replace(/=.*/, ""))).join("&");
  return origin + pathname + (query && `?${query}`);
}
