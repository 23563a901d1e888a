import type { Component, Components } from "./components.js";

/** How an operation's requests are addressed. */
export interface Addressing {
  /** The version of WS-Addressing. */
  namespace: string;
  action: string;
}

export const ADDRESSING_2004 = "http://schemas.xmlsoap.org/ws/2004/08/addressing";
const ADDRESSING_2005 = "http://www.w3.org/2005/08/addressing";
/** The namespaces of the assertions `Addressing` and `UsingAddressing`. */
const ASSERTIONS = /^http:\/\/(www\.w3\.org|schemas\.xmlsoap\.org\/ws)\/\d{4}\/\d\d\/addressing\b/;

/** The version of WS-Addressing that the policies on a port, a binding or an operation ask for. */
export function addressingAskedBy(subjects: Component[], components: Components): string | undefined {
  const policies = components.definitions.flatMap((definitions) => definitions.children("Policy"));
  const referredTo = (uri: string): Component[] =>
    policies.filter((policy) => uri === policy.get("Name") || uri.endsWith(`#${idOf(policy)}`));

  const visited = new Set<unknown>();
  const queue = [...subjects];
  for (const holder of queue) {
    if (visited.has(holder.element)) continue;
    visited.add(holder.element);
    queue.push(...(holder.extension("PolicyURIs")?.split(/\s+/).flatMap(referredTo) ?? []));
    queue.push(...holder.children("PolicyReference").flatMap((reference) => referredTo(reference.get("URI") ?? "")));
    queue.push(...holder.children("Policy", "ExactlyOne", "All"));
    const namespace = holder.children("Addressing", "UsingAddressing").find(isDemanded)?.element.namespaceURI;
    if (namespace) return namespace.includes("/2004/") ? ADDRESSING_2004 : ADDRESSING_2005;
  }
  return undefined;
}

function idOf(policy: Component): string | undefined {
  return policy.extension("Id") ?? policy.extension("id") ?? policy.get("Id");
}

function isDemanded(assertion: Component): boolean {
  const isOptional = /^(true|1)$/.test(assertion.extension("Optional") ?? "");
  const isWaived = /^(false|0)$/.test(assertion.extension("required") ?? "");
  return ASSERTIONS.test(assertion.element.namespaceURI ?? "") && !isOptional && !isWaived;
}

/** WS-Addressing Metadata, section 4.4: the input's own action, then the SOAPAction, then one made of the names. */
export function inputActionOf(portType: Component, operation: Component, soapAction: string): string {
  const input = operation.child("input");
  const given = input?.extension("Action") || soapAction;
  if (given) return given;
  const { namespace, name } = portType.name;
  const inputName = input?.get("name") ?? operation.name.name + (operation.child("output") ? "Request" : "");
  if (/^urn:/i.test(namespace)) return [namespace, name, inputName].join(":");
  return [namespace.replace(/\/$/, ""), name, inputName].join("/");
}
