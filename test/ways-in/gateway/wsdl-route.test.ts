import { Agent } from "node:http";
import { expect } from "vitest";
import { test } from "../../support/fixtures.js";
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
