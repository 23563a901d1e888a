import { readRequest } from "../../calls/request.js";
import type { Service } from "../../calls/service.js";
import { addBlock } from "../../formats/soap/cache-blocks.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { isSecurityBlock, usernameTokenFor } from "../../formats/soap/security.js";
import { applyEdits } from "../../formats/xml/edit.js";
import { TypedService } from "./typed-service.js";

// What a service's `sql` setting adds to the envelope of each call from SQL.

/** An envelope that was built from arguments has its standing headers already. */
export async function withCredentials(
  body: Buffer,
  service: Service,
  { isBuilt }: { isBuilt: boolean },
): Promise<Buffer> {
  const { sql } = service.config;
  const needsToken = sql.username !== undefined && sql.scheme !== "basic";
  const needsStanding = !isBuilt && Object.keys(sql.soapHeaders).length > 0;
  if (!needsToken && !needsStanding) return body;

  const envelope = await readRequest({ headers: [], body }, service.limits, 2);
  let blocks = needsToken ? await tokenFor(envelope, service) : "";
  if (needsStanding) blocks += (await TypedService.of(service)).standingBlocksFor(envelope, sql.validate);
  return blocks ? Buffer.from(applyEdits(envelope.text, [addBlock(envelope, blocks)])) : body;
}

/** A WS-Security block with the login, unless the request has one of its own. */
async function tokenFor(envelope: Envelope, { config: { sql } }: Service): Promise<string> {
  const { username = "", password = "" } = sql;
  if (sql.scheme === "wsse") return usernameTokenFor(envelope, username, password) ?? "";
  if (envelope.blocks.some(isSecurityBlock)) return "";
  const { default: soap } = await import("soap");
  return new soap.WSSecurity(username, password, { passwordType: "PasswordDigest" }).toXML();
}
