import { headerValues, type MediaType, parseMediaType, type RawHeaders, unquote } from "../../formats/http/headers.js";
import { messageIdOf } from "../../formats/soap/addressing.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import type { Message } from "../../formats/soap/message.js";
import { isSecurityBlock } from "../../formats/soap/security.js";
import { canonicalForm } from "../../formats/xml/canonical.js";
import { childElements, type Element, expandedName, type Node } from "../../formats/xml/tree.js";
import { type Credentials, isListed } from "./credentials.js";

/** WCF and Visual Studio add these to each call. */
const TRACING_BLOCKS = [
  "{http://schemas.microsoft.com/2004/09/ServiceModel/Diagnostics}ActivityId",
  "{http://schemas.microsoft.com/vstudio/diagnostics/servicemodelsink}VsDebuggerCausalityData",
];

/** The media type and the action. Quoting, the charset and which header carries the action make no difference. */
export function transportFacts(headers: RawHeaders, { rootType }: Message): unknown[] {
  const types = headerValues(headers, "content-type").map(parseMediaType);
  if (rootType) types.push(rootType);
  const actions = [...headerValues(headers, "soapaction"), ...types.map((type) => type.parameters.get("action") ?? "")];
  return [types.map(describe), [...new Set(actions.map(unquote))].filter((action) => action !== "")];
}

function describe({ type, parameters }: MediaType): unknown[] {
  const incidental = ["charset", "action", ...(type === "multipart/related" ? ["boundary", "start"] : [])];
  return [type, [...parameters].filter(([name]) => !incidental.includes(name)).sort()];
}

export function isTracingBlock(block: Element): boolean {
  return TRACING_BLOCKS.includes(expandedName(block));
}

/** Everything in the envelope that is neither Body, credential nor per-call noise. */
export async function envelopeFacts(
  request: Envelope,
  credentials: Credentials,
  ignoredBlocks: readonly string[],
): Promise<unknown[]> {
  const messageId = messageIdOf(request);
  const security = request.blocks.filter(isSecurityBlock);
  const omit = new Set<Node>([request.body, ...credentials.blocks, ...credentials.fields, ...security]);
  for (const block of request.blocks) {
    if (block === messageId?.block || isTracingBlock(block) || isListed(block, ignoredBlocks)) omit.add(block);
  }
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
    security.some((block) => !credentials.blocks.includes(block)),
    rest,
  ];
}
