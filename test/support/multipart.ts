import { randomUUID } from "node:crypto";

export const include = (url) => `<xop:Include xmlns:xop="http://www.w3.org/2004/08/xop/include" href="${url}"/>`;

/** An MTOM message with a new boundary and new Content-IDs. `root` is given each attachment's `cid:` URL. */
export function mtom(root, attachments = [], { rootLast = false, rootHeaders = "" } = {}) {
  const [boundary, start] = [`uuid:${randomUUID()}`, `<root*${randomUUID()}@example.com>`];
  const ids = attachments.map(() => `${randomUUID()}@example.com`);
  const part = (id, type, content, more = "") => [
    `--${boundary}\r\nContent-Id: ${id}\r\nContent-Type: ${type}\r\nContent-Transfer-Encoding: binary\r\n${more}\r\n`,
    content,
    "\r\n",
  ];
  const xml = typeof root === "function" ? root(...ids.map((id) => `cid:${encodeURIComponent(id)}`)) : root;
  const first = part(start, 'application/xop+xml;charset=utf-8;type="text/xml"', xml, rootHeaders);
  const others = attachments.flatMap((content, at) => part(`<${ids[at]}>`, "application/octet-stream", content));
  const pieces = [...(rootLast ? [...others, ...first] : [...first, ...others]), `--${boundary}--`];
  const type = `multipart/related;start="${start}";type="application/xop+xml";boundary="${boundary}";start-info="text/xml"`;
  return { body: Buffer.concat(pieces.map((piece) => Buffer.from(piece))), headers: { "Content-Type": type } };
}
