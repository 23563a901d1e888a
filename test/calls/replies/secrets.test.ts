import { gunzipSync, gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect } from "vitest";
import { BOOKS_RULE } from "../../support/books.js";
import { dump } from "../../support/dump.js";
import { MINUTE, test } from "../../support/fixtures.js";
import { post } from "../../support/http.js";
import { merged } from "../../support/merging.js";
import { envelope, invalidate, operation, textIn, usernameToken } from "../../support/messages.js";
import { include, mtom } from "../../support/multipart.js";

const xml = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll('"', "&quot;");

const PLANTED = {
  bearer: (secret) => ({ headers: { Authorization: `Bearer ${secret}` } }),
  basic: (secret) => ({ headers: { Authorization: `Basic ${btoa(`someone:${secret}`)}` } }),
  cookie: (secret) => ({ headers: { Cookie: `theme=light; sid=${encodeURIComponent(secret)}` } }),
  "a header by its name": (secret) => ({ headers: { AccessToken: secret } }),
  "a listed header": (secret) => ({ headers: { "X-Door": secret } }),
  query: (secret) => ({ path: `?apikey=${encodeURIComponent(secret)}` }),
  "WS-Security": (secret) => ({ header: usernameToken("someone", xml(secret)) }),
  "a listed block": (secret) => ({ header: `<Door><Code>${xml(secret)}</Code></Door>` }),
  "a listed block's attribute": (secret) => ({ header: `<Door code="${xml(secret)}"/>` }),
  "a block by its name": (secret) => ({ header: `<SessionHeader><id>${xml(secret)}</id></SessionHeader>` }),
  "a per-call part of a block": (secret) => ({ header: `<Door><Proof>${xml(secret)}</Proof></Door>` }),
  "a listed field": (secret) => ({ body: `<Knock><![CDATA[${secret}]]></Knock>` }),
  "a listed attribute": (secret) => ({ body: `<options knock="${xml(secret)}"/>` }),
  "a field by its name": (secret) => ({ body: `<Password>${xml(secret)}</Password>` }),
};

const REPEATED = {
  text: (secret) => ({ body: `<Note>for ${xml(secret)}.</Note>` }),
  "the same name": (secret) => ({ header: `<Door><Proof>${xml(secret)}</Proof></Door>` }),
  attribute: (secret) => ({ body: `<Note by="${xml(secret)}"/>` }),
  comment: (secret) => ({ body: `<!-- ${secret} -->` }),
  cdata: (secret) => ({ body: `<Note>${xml(secret.slice(0, 4))}<![CDATA[${secret.slice(4)}]]></Note>` }),
  references: (secret) => ({ body: `<Note>${[...secret].map((one) => `&#${one.charCodeAt(0)};`).join("")}</Note>` }),
  "quoted XML": (secret) => ({ body: `<Note>${xml(`<p>${xml(secret)}</p>`)}</Note>` }),
  url: (secret) => ({ body: `<Link>https://example.com/?s=${encodeURIComponent(secret)}</Link>` }),
  base64: (secret) => ({ body: `<Blob>${btoa(`x${secret}yz`)}</Blob>` }),
  "HTTP header": (secret) => ({ headers: { "X-Debug": `saw ${secret}` } }),
  invalidation: (secret) => ({ header: `<InvalidationRequest>${invalidate(xml(secret))}</InvalidationRequest>` }),
};

const ROW = "<books><book><genre>sf</genre><price>5</price></book></books>";
const found = ({ body = "", header }) => envelope(`<Found>${body}${ROW}</Found>`, { header });
const failing =
  (code, detail) =>
  ({ body = "", header }) => ({
    status: 500,
    body: envelope(`<s:Fault><faultcode>s:${code}</faultcode><faultstring>no</faultstring>${detail}${body}</s:Fault>`, {
      header,
    }),
  });
const KINDS = {
  result: (parts) => ({ body: found(parts) }),
  "UTF-16": (parts) => ({ body: Buffer.from(`\ufeff${found(parts)}`, "utf16le") }),
  gzip: (parts) => ({ body: gzipSync(found(parts)), headers: { "Content-Encoding": "gzip" } }),
  attachment: ({ body = "", header }) => mtom((url) => found({ body: include(url), header }), [body]),
  "Client fault": failing("Client", ""),
  "Server fault": failing("Server", ""),
  "cached fault": failing("Server", "<detail><NotFound/></detail>"),
  "error page": ({ body = "", header = "" }) => ({ status: 502, body: `<html>${header}${body}<br>` }),
};

const SERVICE = {
  credentialHeaders: "X-Door",
  credentialSoapHeaders: "Door",
  credentialFields: ["//Knock", "//@knock"],
  perCallFields: "//Door/Proof",
  replies: { when: "//NotFound", is: "result" },
};
const KEYS = {
  whole: {},
  narrow: { messageKey: "//n" },
  wide: { messageKey: "//Body//text()" },
  search: { containment: BOOKS_RULE },
};

/** Any form in which the secret's unique core can stand. */
function holds(text, core) {
  const references = [...core].map((one) => `&#${one.charCodeAt(0)};`).join("");
  const decoded = [...text.matchAll(/<Blob>(.*?)</g)].map(([, blob]) => Buffer.from(blob, "base64").toString());
  return [text, ...decoded].some((one) => one.includes(core) || one.includes(references));
}

function allOf({ bytes, rawHeaders, headers }) {
  const body = headers["content-encoding"] ? gunzipSync(bytes) : bytes;
  return rawHeaders.join("\n") + body.toString("latin1").replaceAll("\0", "");
}

test("a secret from any place of a request, repeated in any place of any reply, reaches nobody else", {
  timeout: 180_000,
}, async ({ world, provider }) => {
  const operations = Object.fromEntries(
    ["shared", "partition"].flatMap((credentials) =>
      Object.entries(KEYS).map(([name, key]) => [
        `${credentials}-${name}`,
        { ttl: "5m", refresh: true, credentials, ...key },
      ]),
    ),
  );
  const gateway = await world.gateway({ service: { ...SERVICE, operations }, manager: { enabled: false } });
  const pairs = Object.keys(PLANTED).flatMap((planted) => Object.keys(REPEATED).map((repeated) => [planted, repeated]));
  const draws = fc.sample(fc.tuple(fc.constantFrom(...Object.keys(operations)), fc.constantFrom("", "&<", '/+="')), {
    seed: 13,
    numRuns: pairs.length,
  });
  const cores = [];
  let storedWithoutSecret = 0;

  for (const [at, [planted, repeated]] of pairs.entries()) {
    // Eleven places against eight kinds, so that each place meets each kind.
    const kind = Object.keys(KINDS)[at % 8];
    const [name, odd] = draws[at];
    const core = `Zq${at}xAnnOnly`;
    cores.push(core);
    const secrets = { ann: `s3cr${odd}${core}`, bob: `other${odd}Bob${at}` };
    const call =
      (who, more = "") =>
      () => {
        const { headers, header, body = "", path = "" } = PLANTED[planted](secrets[who] ?? "of-nobody-else");
        const request = operation(name, `<n>${at}</n>${body}${more}`, { header });
        return post(`${gateway.url}/tracking${path}`, request, { headers: { ...headers, "X-Who": who } });
      };
    provider.answer(({ headers }) => {
      const parts = headers["x-who"] === "eve" ? {} : REPEATED[repeated](secrets[headers["x-who"]]);
      const reply = KINDS[kind](parts);
      return { ...reply, headers: { ...reply.headers, ...parts.headers } };
    });

    const [ann, waiter] = await merged(gateway, provider, call("ann"), call("bob"));
    await call("ann")();
    const others = [waiter, await call("bob")(), await call("bob", "<genre>sf</genre>")()];
    world.clock.advance(6 * MINUTE);
    const script = provider.script;
    provider.answer({ status: 503, body: "down" });
    others.push(await call("bob")());
    provider.answer(script);
    if ((await call("eve")()).cache.includes("stored")) storedWithoutSecret++;

    const label = `${name}: ${planted}, repeated as ${repeated} in a ${kind}`;
    if (repeated !== "invalidation") expect(holds(allOf(ann), core), label).toBe(true);
    for (const reply of others) expect(holds(allOf(reply), core), `${label}: ${reply.cache}`).toBe(false);
  }

  expect(storedWithoutSecret).toBeGreaterThan(pairs.length / 2);
  await gateway.core.cache.outbox.flush();
  const queued = await dump(world);
  await (await world.gateway({ service: { ...SERVICE, operations } })).settle();
  const kept = queued + (await dump(world)) + world.logs.join("");
  expect(textIn(kept, "genre")).toBe("sf");
  expect(cores.filter((core) => holds(kept, core)).map((core) => pairs[cores.indexOf(core)])).toEqual([]);
});
