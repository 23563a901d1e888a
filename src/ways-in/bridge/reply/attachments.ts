import { UserError } from "../../../base/errors.js";
import { formatSize } from "../../../config/values.js";
import { type Attachment, attachmentAt, type Message, transferEncodingOf } from "../../../formats/soap/message.js";
import { applyEdits, attributeSpan, type Edit, outerSpan, replaceContent } from "../../../formats/xml/edit.js";
import { childElements, type Element, expandedName, sourceOf, textOf } from "../../../formats/xml/tree.js";

const XOP_INCLUDE = "{http://www.w3.org/2004/08/xop/include}Include";

/** A place in the envelope that stands for an attachment. */
interface Reference {
  attachment: Attachment;
  editsFor(base64: string): Edit[];
}

/**
 * The envelope with each attachment as base64 in the element that refers to it, since a row has no other room for
 * one. For MTOM that is the message as it was before it was packed (XOP, section 3.2). Throws UserError.
 */
export function withAttachmentsInline(message: Message, limit: number): string {
  const references = referencesIn(message.root, message);
  const used = new Set(references.map(({ attachment }) => attachment));
  const unused = message.attachments.find((attachment) => !used.has(attachment));
  if (unused) {
    throw new UserError(
      `the reply has an attachment, <${unused.id ?? ""}>, that its envelope does not refer to; call it over HTTP`,
    );
  }
  // One attachment may be referred to many times.
  const size = references.reduce((sum, { attachment }) => sum + attachment.end - attachment.start, 0);
  if (size > limit) throw new UserError(`the reply's attachments are larger than limits.reply (${formatSize(limit)})`);

  const edits = references.flatMap(({ attachment, editsFor }) => editsFor(base64Of(attachment, message)));
  return applyEdits(message.text, edits);
}

function referencesIn(element: Element, message: Message): Reference[] {
  if (expandedName(element) === XOP_INCLUDE) return [included(element, message)];
  const children = childElements(element);
  if (children.length > 0) return children.flatMap((child) => referencesIn(child, message));
  const reference = byAttribute(element, message) ?? byText(element, message);
  return reference ? [reference] : [];
}

function included(include: Element, message: Message): Reference {
  const url = include.getAttribute("href") ?? "";
  const attachment = attachmentAt(url, message);
  if (!attachment) throw new UserError(`the reply refers to an attachment, ${url}, that it does not have`);
  return { attachment, editsFor: (text) => [{ ...outerSpan(include), text }] };
}

/** SOAP Messages with Attachments, section 3. */
function byAttribute(element: Element, message: Message): Reference | undefined {
  const attachment = attachmentAt(element.getAttribute("href") ?? "", message);
  const value = attachment && attributeSpan(message.text, sourceOf(element).open, "href");
  if (!attachment || !value) return undefined;
  const removal = { start: message.text.lastIndexOf("href", value.start - 1), end: value.end + 1, text: "" };
  return { attachment, editsFor: (text) => [removal, replaceContent(element, text)] };
}

/** The `swaRef` of the WS-I Attachments Profile, section 4.4. */
function byText(element: Element, message: Message): Reference | undefined {
  const attachment = attachmentAt(textOf(element), message);
  return attachment && { attachment, editsFor: (text) => [replaceContent(element, text)] };
}

function base64Of(attachment: Attachment, { bytes }: Message): string {
  const content = bytes.subarray(attachment.start, attachment.end);
  const encoding = transferEncodingOf(attachment);
  if (!encoding) return content.toString("base64");
  if (encoding === "base64") return Buffer.from(content.toString("latin1"), "base64").toString("base64");
  throw new UserError(`the reply has an attachment in ${encoding}, which cannot be read; call it over HTTP`);
}
