import type { ServiceConfig } from "../../config/schema.js";
import { headerValues, parseMediaType, type RawHeaders, unquote } from "../../formats/http/headers.js";
import { messageIdOf } from "../../formats/soap/addressing.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { isSecurityBlock, securityNoise } from "../../formats/soap/security.js";
import { canonicalForm } from "../../formats/xml/canonical.js";
import { childElements, type Element, expandedName, type Node } from "../../formats/xml/tree.js";
import { isListed } from "./credentials.js";

/** Tracing blocks that WCF and Visual Studio add to each call. */
const NOISE_BLOCKS = [
  "{http://schemas.microsoft.com/2004/09/ServiceModel/Diagnostics}ActivityId",
  "{http://schemas.microsoft.com/vstudio/diagnostics/servicemodelsink}VsDebuggerCausalityData",
];

/** The media type and the action. Quoting, the charset and which header carries the action make no difference. */
export function transportFacts(headers: RawHeaders): unknown[] {
  const types = headerValues(headers, "content-type").map(parseMediaType);
  const actions = [...headerValues(headers, "soapaction"), ...types.map((type) => type.parameters.get("action") ?? "")];
  const described = types.map(({ type, parameters }) => [
    type,
    [...parameters].filter(([name]) => name !== "charset" && name !== "action").sort(),
  ]);
  return [described, [...new Set(actions.map(unquote))].filter((action) => action !== "")];
}

export function isNoiseBlock(block: Element, service: ServiceConfig): boolean {
  return NOISE_BLOCKS.includes(expandedName(block)) || isListed(block, service.ignoreSoapHeaders);
}

/** Everything in the envelope that is neither Body, credential nor per-call noise. */
export async function envelopeFacts(
  request: Envelope,
  credentials: readonly Element[],
  service: ServiceConfig,
): Promise<unknown[]> {
  const messageId = messageIdOf(request);
  const security = request.blocks.filter(isSecurityBlock);
  const omit = new Set<Node>([request.body, ...credentials, ...security]);
  for (const block of request.blocks) if (block === messageId?.block || isNoiseBlock(block, service)) omit.add(block);
  // An empty Header is no Header.
  if (request.header && request.blocks.every((block) => omit.has(block))) omit.add(request.header);

  const { root } = request;
  const isBare = root.attributes.length === 0 && childElements(root).every((part) => omit.has(part));
  const rest = isBare ? "" : await canonicalForm([root], { omit });
  // A caller with a MessageID or a timestamp expects their counterparts in the reply.
  return [
    request.version,
    request.rival,
    messageId?.namespace,
    security.some((block) => !credentials.includes(block)),
    rest,
  ];
}

/** The credential blocks without their nonces and timestamps. It must be hashed with a key before it is kept. */
export function credentialText(blocks: readonly Element[]): Promise<string> | string {
  if (blocks.length === 0) return "";
  return canonicalForm(blocks, { omit: new Set(blocks.filter(isSecurityBlock).flatMap(securityNoise)) });
}
