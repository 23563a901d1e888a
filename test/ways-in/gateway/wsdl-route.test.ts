import { Agent } from "node:http";
import { expect } from "vitest";
import { test } from "../../support/fixtures.js";
import { send } from "../../support/http.js";
import { read } from "../../support/manual.js";

test("a WSDL behind NTLM is fetched on the caller's own connection, and no stranger gets it", async ({
  gateway,
  provider,
}) => {
  provider.documents["/svc?wsdl"] = ({ headers: { authorization }, socket }) => {
    if (authorization === "NTLM ann" && socket.challenged) socket.user = "ann";
    socket.challenged = authorization === "NTLM hello";
    if (socket.user) return read("wsdl/tracking.wsdl");
    return { status: 401, headers: { "WWW-Authenticate": socket.challenged ? "NTLM challenge" : "NTLM" } };
  };
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  const asAnn = (step) => gateway.get("/tracking?wsdl", { agent, headers: { Authorization: `NTLM ${step}` } });

  expect((await asAnn("hello")).headers["www-authenticate"]).toBe("NTLM challenge");
  expect((await gateway.get("/tracking?wsdl")).status).toBe(401);
  expect((await asAnn("ann")).text).toContain("GetTrackingInfo");
  expect((await gateway.get("/tracking?wsdl")).status).toBe(401);
  agent.destroy();
});

test("a WSDL behind an API key is served to those who give it", async ({ gateway, provider }) => {
  provider.documents["/svc?wsdl"] = ({ headers }) =>
    headers["x-api-key"] === "k1" && headers["user-agent"] ? read("wsdl/tracking.wsdl") : { status: 403 };
  expect((await gateway.get("/tracking?wsdl", { headers: { "X-API-Key": "k1" } })).status).toBe(200);
  expect((await gateway.get("/tracking?wsdl")).status).toBe(403);
});

test("a caller's query chooses the WSDL, and stays on its imports and in its address", async ({
  gateway,
  provider,
}) => {
  const wsdlOf = (name) =>
    read("wsdl/tracking.wsdl")
      .replace(/location="[^"]*"/, `location="${provider.url}?services=${name}"`)
      .replace(/<(\w+:)?types>/, `<$1import namespace="urn:x" location="/part-${name}"/>$&`);
  for (const name of ["a", "b"]) {
    provider.documents[`/svc?wsdl&services=${name}&key=k1`] = wsdlOf(name);
    provider.documents[`/part-${name}`] = `<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" name="part-${name}"/>`;
    const { text } = await gateway.get(`/tracking?wsdl&services=${name}&key=k1`);
    const [part, address] = [...text.matchAll(/location="([^"]*)"/g)].map(([, url]) => url.replaceAll("&amp;", "&"));
    expect(address).toBe(`${gateway.url}/tracking?services=${name}`);
    expect((await send(part)).text).toContain(`part-${name}`);
  }
  expect((await gateway.get("/tracking?wsdl&services=a")).status).toBe(502);

  provider.documents["/svc?wsdl"] = read("wsdl/tracking.wsdl");
  provider.documents["/svc?wsdl&services=c"] = { status: 503 };
  expect((await gateway.get("/tracking?wsdl&services=c")).status).toBe(502);
  expect((await gateway.get("/tracking?wsdl&other=1")).text).toContain(`location="${gateway.url}/tracking"`);
});
