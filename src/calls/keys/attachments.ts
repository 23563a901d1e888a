import { type Attachment, attachmentAt, fingerprintOf, type Message } from "../../formats/soap/message.js";
import { leavesOf, setValue, valueIn } from "../../formats/xml/leaves.js";
import { isKeyedByText } from "./message-key.js";

/**
 * Makes each `cid:` reference in the tree name its attachment by content, since Content-IDs are new in each call.
 * Gives what the key must hold of the attachments beside that.
 */
export async function keyAttachments(request: Message): Promise<unknown[]> {
  const { attachments } = request;
  if (attachments.length === 0) return [];
  const fingerprints = new Map<Attachment, string>();
  for (const part of attachments) fingerprints.set(part, await fingerprintOf(part, request));
  if (isKeyedByText(request)) return attachments.map((part) => [part.id, fingerprints.get(part)]);

  const referred = new Set<Attachment>();
  for (const leaf of leavesOf(request.root)) {
    const part = attachmentAt(valueIn(leaf), request);
    if (!part) continue;
    referred.add(part);
    setValue(leaf, `attachment-${fingerprints.get(part)}`);
  }
  // A provider finds the others by their order, or by a Content-ID that stands bare in the envelope.
  const others = attachments.filter((part) => !referred.has(part));
  return [
    [...referred].map((part) => fingerprints.get(part)).sort(),
    others.map((part) => [fingerprints.get(part), part.id && request.text.includes(part.id) ? part.id : null]),
  ];
}
