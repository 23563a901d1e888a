import { unescape as percentDecode } from "node:querystring";
import { setImmediate as nextTurn } from "node:timers/promises";

// Finds a request's secrets in text that is about to be kept or handed to somebody else.

/** A value that only its caller and the provider may see, and the name under which it was sent. */
export interface Secret {
  name: string;
  value: string;
}

/** From this length a secret is looked for in the markup too, in any letter case, and in base64 and hex. */
const LONG = 8;
/** From this length it counts inside a longer word. */
const IN_WORD = 5;
/** Below this length chance would match in any reply, so only a value under the secret's own name counts. */
const AS_WORD = 3;
/** The start of a long secret is as telling as the whole, and an error message may cut the rest off. */
const TELLING_LENGTH = 64;
/** Past this many, no reply is searched, and none is shared. */
export const MOST_SECRETS = 500;
/** How much text is searched at a time, and how far slices overlap. */
const SLICE = 128 * 1024;
const OVERLAP = 2048;
const TURN_MS = 5;

const ENTITIES: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" };

/** The name of a secret that the text repeats, if any. */
export async function secretIn(text: string, secrets: readonly Secret[]): Promise<string | undefined> {
  if (secrets.length === 0) return undefined;
  const distinct = [...new Map(secrets.map((secret) => [secret.value, secret])).values()];
  if (distinct.length > MOST_SECRETS) return `one of over ${MOST_SECRETS}, too many to look for`;
  const finders = distinct.map((secret) => ({ name: secret.name, finds: finderOf(secret) }));
  let turnBegan = performance.now();
  for (let at = 0; at < text.length; at += SLICE) {
    const views = viewsOf(text.slice(Math.max(0, at - OVERLAP), at + SLICE));
    for (const { name, finds } of finders) {
      if (views.some(finds)) return name;
      if (performance.now() - turnBegan < TURN_MS) continue;
      await nextTurn();
      turnBegan = performance.now();
    }
  }
  return undefined;
}

/** One reading of the text. */
interface View {
  whole: string;
  lowerCase: string;
  /** Without the names of elements and attributes, and without namespace declarations. */
  values: string;
}

/** As it stands, and with each layer of escaping taken off: a message may be quoted inside a message. */
function viewsOf(text: string): View[] {
  const joined = text.replace(/<!\[CDATA\[|\]\]>|<!--[^>]{0,200}-->/g, "");
  const once = unescapeXml(joined);
  const twice = unescapeXml(once);
  const readings = new Set([
    text,
    once,
    twice,
    unescapeJson(twice),
    twice.includes("%") ? percentDecode(twice) : twice,
    // Base64 is often broken into lines.
    once.replace(/(?<=[\w+/]{20})\s+(?=[\w+/])/g, ""),
  ]);
  return [...readings].map((whole) => ({ whole, lowerCase: whole.toLowerCase(), values: withoutMarkup(whole) }));
}

function withoutMarkup(text: string): string {
  return text.replace(/<\?xml [^>]{0,100}>|\sxmlns(:[\w.-]{1,50})?="[^"]{0,300}"|<\/?[\w:.-]{1,100}(?=[\s/>])/g, " ");
}

function unescapeXml(text: string): string {
  return text.replace(/&(?:#x([\da-f]{1,6})|#(\d{1,7})|(\w{2,4}));/gi, (given, hex, decimal, name) => {
    if (name) return ENTITIES[name] ?? given;
    const code = hex ? Number.parseInt(hex, 16) : Number(decimal);
    return code <= 0x10ffff ? String.fromCodePoint(code) : given;
  });
}

function unescapeJson(text: string): string {
  return text.replace(/\\(?:u([\da-f]{4})|(["\\/]))/gi, (_given, hex, character) =>
    hex ? String.fromCharCode(Number.parseInt(hex, 16)) : character,
  );
}

function finderOf({ name, value }: Secret): (view: View) => boolean {
  const start = value.slice(0, TELLING_LENGTH);
  if (value.length >= IN_WORD) {
    const plain = [...new Set([start, ...misreadingsOf(start), ...plainPartOf(start)])];
    const bytes = plain.map((form) => Buffer.from(form));
    const encoded = [...bytes, Buffer.from(start, "utf16le")].flatMap(base64FormsOf);
    const anyCase = value.length >= LONG ? [start, start.replaceAll(" ", "+"), Buffer.from(start).toString("hex")] : [];
    const forms = [...new Set(anyCase.map((form) => form.toLowerCase()))];
    return ({ whole, lowerCase, values }) =>
      plain.some((form) => values.includes(form)) ||
      forms.some((form) => lowerCase.includes(form)) ||
      encoded.some((form) => whole.includes(form));
  }
  if (value.length >= AS_WORD) {
    const word = new RegExp(`(?<![a-z\\d])${quoted(value)}(?![a-z\\d])`, "i");
    return ({ values }) => word.test(values);
  }
  const named = new RegExp(
    `${quoted(name)}((\\s[^<>]{0,200})?>|["']?\\s?[=:]\\s?["']?)\\s{0,99}${quoted(value)}(?!\\w)`,
    "i",
  );
  return ({ whole }) => named.test(whole);
}

/** HTTP headers and attachments do not say whether they are UTF-8 or Latin-1. */
function misreadingsOf(text: string): string[] {
  return [Buffer.from(text).toString("latin1"), Buffer.from(text, "latin1").toString()];
}

/** Escaping comes in more forms than can be taken off, and none of them changes letters and digits. */
function plainPartOf(text: string): string[] {
  if (/^[\w.-]*$/.test(text)) return [];
  const parts = text.split(/[^\w.-]+/).filter((part) => part.length >= 6 && /\d/.test(part) && /[a-z]/i.test(part));
  return parts.sort((a, b) => b.length - a.length).slice(0, 1);
}

/** What base64 makes of these bytes at each of the three offsets, less the characters that depend on their neighbours. */
function base64FormsOf(bytes: Buffer): string[] {
  const forms = [0, 1, 2].map((offset) => {
    const text = Buffer.concat([Buffer.alloc(offset), bytes]).toString("base64");
    return text.slice(Math.ceil((offset * 4) / 3), Math.floor(((offset + bytes.length) * 4) / 3));
  });
  const inUrls = forms.map((form) => form.replaceAll("+", "-").replaceAll("/", "_"));
  return [...new Set([...forms, ...inUrls])].filter((form) => form.length >= 6);
}

function quoted(text: string): string {
  return text.replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
}
