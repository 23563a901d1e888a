import { expect, test, vi } from "vitest";
import { keptRequest } from "../../../src/calls/replies/kept-request.js";
import { envelope, SOAP11 } from "../../support/messages.js";
import { planner } from "../../support/plans.js";

async function kept(body, settings = {}, headers = {}) {
  const { plan, request, service } = planner({ credentials: "partition", keepRequest: true, ...settings });
  const warnings = vi.spyOn(service, "warnOnce");
  const text = await keptRequest({ plan: await plan(body, headers), request: request(body, headers) });
  return text ?? warnings.mock.calls[0][0];
}

const body = (content) => `<s:Body xmlns:s="${SOAP11}">${content}</s:Body>`;

test("the kept request lacks credentials, per-call values, undeclared passwords, their copies and comments", async () => {
  const request = envelope(
    '<Get ref="r-1" lang="de"><Login><User>ann</User><Key>k-123456</Key></Login><Tx>t-1</Tx>' +
      "<Password>hunter22</Password><Copy>bearer-1234</Copy><!-- old: hunter21 --><Zip>10115</Zip></Get>",
  );
  const settings = { credentialFields: "//Login", perCallFields: ["//Tx", "//@ref"] };
  expect(await kept(request, settings, { Authorization: "Bearer bearer-1234" })).toBe(
    body('<Get lang="de"><Zip>10115</Zip></Get>'),
  );
});

test("it stands alone, with the Envelope's prefixes and in no encoding of its own", async () => {
  const request = envelope('<Get type="t:Ä" q="a&quot;&#10;"><![CDATA[<€>]]></Get>').replace(">", ' xmlns:t="urn:t">');
  const expected = body('<Get type="t:Ä" q="a&quot;&#10;">&lt;€&gt;</Get>').replace(">", ' xmlns:t="urn:t">');
  const utf16 = Buffer.from(`\ufeff${request}`, "utf16le");
  expect([await kept(request), await kept(utf16)]).toEqual([expected, expected]);
});

test("one that is too large, or holds a secret inside a value, is not kept, and the log says why", async () => {
  expect(await kept(envelope(`<Get>${"<a/>".repeat(5000)}</Get>`))).toContain("too large");
  expect(await kept(envelope("<Get><Password>hunter22</Password><Dsn>pw=hunter22;</Dsn></Get>"))).toContain("a secret");
});
