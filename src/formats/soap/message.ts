import { sha256InTurns } from "../../base/digest.js";
import { type MediaType, parseMediaType } from "../http/headers.js";
import { MalformedMultipart, type MimePart, splitMultipart } from "../http/multipart.js";
import { byteLength, encode } from "../xml/decode.js";
import { applyEdits, type Edit } from "../xml/edit.js";
import type { Span } from "../xml/scan.js";
import { type Envelope, type ReadOptions, readEnvelope, Unreadable } from "./envelope.js";

/** An envelope as it travels: alone, or as the root part of MTOM or SOAP with Attachments. */
export interface Message extends Envelope {
  /** The whole message, uncompressed. */
  bytes: Buffer;
  /** Where the envelope stands in them. */
  span: Span;
  /** The root part's own Content-Type, if the message is multipart. */
  rootType: MediaType | undefined;
  attachments: Attachment[];
  /** False if a signature or a stated length would no longer hold after an edit. */
  editable: boolean;
}

export interface Attachment extends MimePart {
  /** Its Content-ID, without the angle brackets. */
  id: string | undefined;
}

const BINARY_FORMS = [
  [/^application\/(soap\+)?fastinfoset$/, "fast-infoset", "Fast Infoset"],
  [/^application\/soap\+msbin/, "wcf-binary", "WCF's binary encoding"],
] as const;
/** Headers that only say how a part is carried. */
const CARRIAGE = ["content-id", "content-length", "content-transfer-encoding"];

/** Throws Unreadable, or XmlLimitExceeded. */
export async function readMessage(
  bytes: Buffer,
  contentType: string | undefined,
  options: ReadOptions,
): Promise<Message> {
  const mediaType = parseMediaType(contentType);
  const { root, attachments } = await unpack(bytes, mediaType);
  const rootType = root && parseMediaType(root.headers["content-type"]?.[0]);
  const { type, parameters } = rootType ?? mediaType;
  const binary = BINARY_FORMS.find(([pattern]) => pattern.test(type));
  if (binary) throw new Unreadable(binary[1], `it is in ${binary[2]}`);

  const span = { start: root?.start ?? 0, end: root?.end ?? bytes.length };
  const envelope = await readEnvelope(bytes.subarray(span.start, span.end), parameters.get("charset"), options);
  const editable = !envelope.signed && !root?.headers["content-length"] && !root?.headers["content-md5"];
  return Object.assign(envelope, { bytes, span, rootType, attachments, editable });
}

async function unpack(
  bytes: Buffer,
  { type, parameters }: MediaType,
): Promise<{ root?: Attachment; attachments: Attachment[] }> {
  if (!type.startsWith("multipart/")) return { attachments: [] };
  const refusal = (why: string): Unreadable => new Unreadable("attachments", why);
  if (type !== "multipart/related") throw refusal(`it is ${type}, not multipart/related`);
  const found = await splitMultipart(bytes, parameters.get("boundary")).catch((error: unknown) => {
    throw error instanceof MalformedMultipart ? refusal(error.message) : error;
  });

  const parts = found.map((part) => ({ ...part, id: bare(part.headers["content-id"]?.[0]) }));
  const ids = parts.flatMap(({ id }) => id ?? []);
  if (new Set(ids).size < ids.length) throw refusal("two of its parts have one Content-ID");
  // RFC 2387, section 3.2: the root is the part that `start` names, or else the first.
  const start = bare(parameters.get("start"));
  const root = start ? parts.find(({ id }) => id === start) : parts[0];
  if (!root) throw refusal("no part has the Content-ID that its start parameter names");
  if (transferEncodingOf(root)) throw refusal(`its root part is in ${transferEncodingOf(root)}`);
  return { root, attachments: parts.filter((part) => part !== root) };
}

function bare(contentId: string | undefined): string | undefined {
  return contentId?.trim().replace(/^<(.*)>$/s, "$1");
}

/** Undefined where the content stands as it is. */
export function transferEncodingOf({ headers }: MimePart): string | undefined {
  const encoding = headers["content-transfer-encoding"]?.[0]?.trim().toLowerCase();
  return encoding && !["binary", "8bit", "7bit"].includes(encoding) ? encoding : undefined;
}

/** The attachment that a `cid:` URL names (RFC 2392). Some stacks leave out its percent-encoding. */
export function attachmentAt(url: string, { attachments }: Message): Attachment | undefined {
  const [, id] = /^\s*cid:(\S+)\s*$/i.exec(url) ?? [];
  if (id === undefined) return undefined;
  const decoded = id.replace(/%([\da-f]{2})/gi, (_escape, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return attachments.find((part) => part.id === decoded) ?? attachments.find((part) => part.id === id);
}

/** Equal for attachments that differ only in their Content-ID and in how they are carried. */
export async function fingerprintOf(part: Attachment, { bytes }: Message): Promise<string> {
  const headers = Object.entries(part.headers).filter(([name]) => !CARRIAGE.includes(name));
  // Some stacks repeat a generated Content-ID as the part's name. One that a person chose may be a file's name.
  const generated = part.id && /[\da-f]{12}/i.test(part.id) ? part.id : undefined;
  const described = headers.map(([name, values]) => [
    name,
    values.map((value) => (generated ? value.replaceAll(generated, "") : value)),
  ]);
  // WS-I Attachments Profile, section 3.8: the Content-ID starts with the name of the WSDL's part.
  const partName = /^([^=@]+)=/.exec(part.id ?? "")?.[1];
  const facts = JSON.stringify([described.sort(), transferEncodingOf(part), partName]);
  return await sha256InTurns(facts + (await sha256InTurns(bytes.subarray(part.start, part.end))));
}

/** The message with its envelope edited, and every other byte as it was. */
export function editMessage({ bytes, span, text, encoding }: Message, edits: readonly Edit[]): Buffer {
  const envelope = encode(applyEdits(text, edits), encoding);
  if (span.end - span.start === bytes.length) return envelope;
  return Buffer.concat([bytes.subarray(0, span.start), envelope, bytes.subarray(span.end)]);
}

/** Turns spans of a text into spans of its bytes, which begin at `offset`. They must be in order and not overlap. */
export function inBytes<T extends Span>(
  { text, encoding }: Pick<Envelope, "text" | "encoding">,
  spans: readonly T[],
  offset = 0,
): T[] {
  let [character, byte] = [0, offset];
  const advance = (to: number): number => {
    byte += byteLength(text.slice(character, to), encoding);
    character = to;
    return byte;
  };
  return spans.map((span) => ({ ...span, start: advance(span.start), end: advance(span.end) }));
}
