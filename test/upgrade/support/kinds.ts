import { gzipSync } from "node:zlib";
import { BOOKS_RULE, bookList, search } from "../../support/books.js";
import {
  messageId,
  operation,
  responseCache,
  result,
  SOAP12,
  textIn,
  track,
  usernameToken,
  WSA,
} from "../../support/messages.js";
import { numbered, tracking } from "./services.js";

const withHeaders = (headers) => (call) => ({ headers, body: numbered(call) });
const basic = (login) => ({ Authorization: `Basic ${btoa(login)}` });
const trace = (value) => `<Trace xmlns="urn:trace">${value}</Trace>`;
const relatedTo = (id) => result("related", { header: `<a:RelatesTo xmlns:a="${WSA}">${id}</a:RelatesTo>` });
const soap12 = (action) => ({ "Content-Type": `application/soap+xml; charset=utf-8; action="${action}"` });
const LATIN1 = { "Content-Type": "text/xml; charset=iso-8859-1" };
const UTF16 = { "Content-Type": "text/xml; charset=utf-16" };
const PRIVATE = { "Cache-Control": "private" };

/** Over 4,000 nodes, past which a Body is keyed by its exact text. */
const large = (id) =>
  operation("GetTrackingInfo", `<TrackingNumber>${id}</TrackingNumber>${"<Item>1</Item>".repeat(4100)}`);

function books(genre, maxPrice, options) {
  const all = [10, 30, 45, 70].map((price) => ({ genre, price }));
  return bookList(
    all.filter(({ price }) => price <= maxPrice),
    options,
  );
}

const booksFor = ({ text }, options) => books(textIn(text, "genre"), Number(textIn(text, "maxPrice")), options);

const NARROWED = {
  request: (genre) => search({ genre, maxPrice: 50 }),
  later: (genre) => search({ genre, maxPrice: 30 }),
  other: (genre) => search({ genre, maxPrice: 80 }),
  status: /; hit.*detail=derived/,
};

const CONTAINMENT_BLOCK =
  "<ResponseCache><coherence><delta-freshness>86400</delta-freshness></coherence>" +
  '<containment rows="//book" limit="100"><filter param="//genre" field="genre" op="eq"/>' +
  '<filter param="//maxPrice" field="price" op="le" type="number"/></containment></ResponseCache>';

/**
 * Every kind of entry, each as a service of its own. Besides its `settings` and `reply`, a kind has functions of an id:
 *
 * - `request`, which the release stores;
 * - `later`, which must be answered from that entry after the upgrade (by default the same request);
 * - `expected`, that answer (by default the one that the release gave);
 * - `other`, a near miss that must go to the provider.
 */
export const KINDS = {
  "named-key": {
    ...tracking(),
    request: track,
    later: (id) => track(id, { licence: "L2" }),
    other: (id) => track(`${id}0`),
  },
  "list-key": {
    ...tracking({ operation: { messageKey: ["//TrackingNumber", "//LicenseKey"] } }),
    request: track,
    other: (id) => track(id, { licence: "L2" }),
  },
  "subtree-key": {
    ...tracking({ operation: { messageKey: "//GetTrackingInfo" } }),
    request: track,
    other: (id) => track(id, { licence: "L2" }),
  },
  "default-key": {
    ...tracking({ operation: { messageKey: undefined } }),
    request: track,
    later: (id) =>
      track(id)
        .replaceAll(/(?<=<\/?)s:/g, "env:")
        .replace("xmlns:s", "xmlns:env"),
    other: (id) => track(id, { licence: "L2" }),
  },
  "exact-key": {
    ...tracking(),
    request: large,
    other: (id) => large(id).replace("<Item>1", "<Item>2"),
  },
  "service-key": {
    ...tracking({ serviceKey: "//LicenseKey/text()" }),
    request: track,
    other: (id) => track(id, { licence: "L2" }),
  },
  "soap12-action-and-path": {
    ...tracking({ reply: (call) => ({ headers: soap12("urn:found"), body: numbered(call, { ns: SOAP12 }) }) }),
    request: (id) => ({ body: track(id, { ns: SOAP12 }), headers: soap12("urn:track"), path: "?v=2" }),
    other: (id) => ({ body: track(id, { ns: SOAP12 }), headers: soap12("urn:trace"), path: "?v=2" }),
  },
  "keyed-header-block": {
    ...tracking(),
    request: (id) => track(id, { header: '<Region xmlns="urn:regions">north</Region>' }),
    other: (id) => track(id, { header: '<Region xmlns="urn:regions">south</Region>' }),
  },
  "partition-basic": {
    ...tracking({ operation: { credentials: "partition" } }),
    request: (id) => ({ body: track(id), headers: basic("ann:her-password") }),
    other: (id) => ({ body: track(id), headers: basic("ann:a-wrong-one") }),
  },
  "partition-ws-security": {
    ...tracking({ operation: { credentials: "partition" } }),
    request: (id) => track(id, { header: usernameToken("ann", "her-password") }),
    later: (id) => track(id, { header: usernameToken("ann", "her-password", { nonce: "n1" }) }),
    other: (id) => track(id, { header: usernameToken("ann", "a-wrong-one") }),
  },
  "ws-addressing": {
    ...tracking({ reply: ({ text }) => relatedTo(textIn(text, "MessageID")) }),
    request: (id) => track(id, { header: messageId(`urn:before:${id}`) }),
    later: (id) => track(id, { header: messageId(`urn:after-the-upgrade:${id}`) }),
    expected: (id) => relatedTo(`urn:after-the-upgrade:${id}`),
  },
  compressed: {
    ...tracking({
      reply: ({ number }) => ({
        headers: { "Content-Encoding": "gzip" },
        body: gzipSync(result(`${number} `.repeat(1000))),
      }),
    }),
    request: (id) => ({
      body: gzipSync(track(id)),
      headers: { "Content-Encoding": "gzip", "Accept-Encoding": "gzip" },
    }),
  },
  "latin-1": {
    ...tracking({
      reply: ({ number }) => ({ headers: LATIN1, body: Buffer.from(result(`Köln ${number}`), "latin1") }),
    }),
    request: (id) => ({ body: Buffer.from(track(`${id}é`), "latin1"), headers: LATIN1 }),
  },
  "utf-16-with-addressing": {
    ...tracking({
      reply: ({ bytes }) => ({
        headers: UTF16,
        body: utf16(relatedTo(textIn(bytes.toString("utf16le"), "MessageID"))),
      }),
    }),
    request: (id) => ({ body: utf16(track(id, { header: messageId(`urn:before:${id}`) })), headers: UTF16 }),
    later: (id) => ({ body: utf16(track(id, { header: messageId(`urn:later:${id}`) })), headers: UTF16 }),
    expected: (id) => utf16(relatedTo(`urn:later:${id}`)),
  },
  "learnt-vary": {
    ...tracking({ reply: withHeaders({ Vary: "X-Region" }) }),
    request: (id) => ({ body: track(id), headers: { "X-Region": "north" } }),
    other: (id) => ({ body: track(id), headers: { "X-Region": "south" } }),
  },
  "private-by-service": {
    ...tracking({ storePrivate: true, reply: withHeaders(PRIVATE) }),
    request: track,
  },
  "private-by-operation": {
    ...tracking({ operation: { storePrivate: true }, reply: withHeaders(PRIVATE) }),
    request: track,
  },
  "ignored-header-block": {
    ...tracking({ ignoreSoapHeaders: ["Trace"] }),
    request: (id) => track(id, { header: trace("trace-of-ann") }),
    later: (id) => track(id, { header: trace("trace-of-bob") }),
  },
  "reads-labels": {
    ...tracking({ operation: { ttl: "forever", reads: ["parcels.status", "depots"] } }),
    request: track,
  },
  containment: {
    settings: { operations: { SearchBooks: { ttl: "1d", containment: BOOKS_RULE } } },
    reply: (call) => booksFor(call),
    ...NARROWED,
    expected: (genre) => books(genre, 30),
  },
  "learnt-rule": {
    reply: (call) => numbered(call, { header: responseCache({ seconds: 86_400 }) }),
    request: track,
    later: (id) => track(id, { licence: "L2" }),
    other: (id) => track(`${id}0`),
  },
  "learnt-containment": {
    reply: (call) => booksFor(call, { header: CONTAINMENT_BLOCK }),
    ...NARROWED,
    expected: (genre) => books(genre, 30, { header: CONTAINMENT_BLOCK }).replace(CONTAINMENT_BLOCK, ""),
  },
};

function utf16(text) {
  return Buffer.from(`\uFEFF${text}`, "utf16le");
}
