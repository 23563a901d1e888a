import { digestOf } from "../../base/digest.js";
import type { OperationConfig, ServiceConfig } from "../../config/schema.js";
import { headerValues, type RawHeaders } from "../../formats/http/headers.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { childElements, expandedName, textOf } from "../../formats/xml/tree.js";
import type { Expression } from "../../formats/xml/xpath.js";
import { type Credentials, credentialHeaderNames, significantCookies } from "./credentials.js";
import { type MessageKey, messageKeyOf } from "./message-key.js";
import { credentialText, envelopeFacts, transportFacts } from "./variant.js";

export interface Operation {
  /** The local name of the Body's first child; "" for an empty Body. */
  name: string;
  namespace: string;
  expandedName: string;
}

export interface KeyRule {
  serviceKey?: Expression | undefined;
  messageKey: readonly Expression[];
  /** The request headers that the provider's replies vary by. */
  vary: readonly string[];
  credentials: OperationConfig["credentials"];
  /** Changes whenever entries keyed before must not be served. */
  fingerprint: string;
}

export interface KeyInput {
  envelope: Envelope;
  headers: RawHeaders;
  /** The path suffix and query. */
  path: string;
  credentials: Credentials;
  service: ServiceConfig;
  /** A digest that cannot be checked against guesses without the gateway's secret. */
  keyedDigest(text: string): string;
}

export interface RequestKey {
  serviceKey: string;
  messageKey: MessageKey;
  variant: string;
  /** The variant without what depends on the message key. */
  context: string;
}

export function operationOf(envelope: Envelope): Operation {
  const [first] = childElements(envelope.body);
  if (!first) return { name: "", namespace: "", expandedName: "" };
  return { name: first.localName ?? "", namespace: first.namespaceURI ?? "", expandedName: expandedName(first) };
}

/** Takes the credential blocks out of the envelope's tree. Throws XPathError. */
export async function keyOf(input: KeyInput, rule: KeyRule): Promise<RequestKey> {
  const { envelope, headers, credentials, service } = input;
  const operation = operationOf(envelope);
  const partitioned = rule.credentials === "partition" && credentials.present;
  const context = digestOf([
    rule.fingerprint,
    // The default service key glues namespace and name, and an expression may give one key to several operations.
    operation.expandedName,
    input.path,
    transportFacts(headers),
    await envelopeFacts(envelope, credentials.blocks, service),
    rule.vary.map((name) => [name, variedValue(name, input)]),
    rule.credentials === "shared",
    partitioned && input.keyedDigest(JSON.stringify([credentials.http, await credentialText(credentials.blocks)])),
  ]);

  // Keys are stored as they are, so no expression may see a credential.
  for (const block of credentials.blocks) block.parentNode?.removeChild(block);
  const serviceKey =
    (rule.serviceKey && serviceKeyOf(envelope, rule.serviceKey)) || operation.namespace + operation.name;
  const messageKey = await messageKeyOf(envelope, rule.messageKey);
  return { serviceKey, messageKey, context, variant: digestOf([context, messageKey.kind, messageKey.shape]) };
}

function serviceKeyOf(envelope: Envelope, expression: Expression): string {
  const selection = expression.select(envelope.document);
  return selection.kind === "text" ? selection.text : textOf(selection.nodes[0]);
}

function variedValue(name: string, { headers, service, keyedDigest }: KeyInput): unknown {
  const values = name === "cookie" ? significantCookies(headers, service) : headerValues(headers, name);
  const isSecret = values.length > 0 && credentialHeaderNames(service).includes(name);
  return isSecret ? keyedDigest(JSON.stringify(values)) : values;
}
