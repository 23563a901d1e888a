import { leavesOf, valueIn } from "../../formats/xml/leaves.js";
import { serialize } from "../../formats/xml/serialize.js";
import type { Node } from "../../formats/xml/tree.js";
import { credentialsOf } from "../keys/credentials.js";
import { perCallValuesOf } from "../keys/per-call.js";
import { secretIn } from "../keys/secret-search.js";
import { type Cached, secretsOf } from "../planning/plan.js";
import { readRequest } from "../request.js";
import type { Call } from "./gate.js";

/** It is stored with every version of its reply. */
const LONGEST_KEPT = 256 * 1024;

/** For `keepRequest`: what was asked, without who asked and without per-call values. Throws XPathError. */
export async function keptRequest({ plan, request }: Call): Promise<string | undefined> {
  const { rule } = plan.cached as Cached;
  const notKept = (why: string): undefined =>
    void plan.service.warnOnce(`a request is not kept, since ${why}`, { operation: plan.operation?.name ?? "" });

  const message = await readRequest(request, rule.limits);
  if (!message.wholeBody || message.text.length > LONGEST_KEPT) return notKept("it is too large");
  const credentials = credentialsOf(request.headers, message, rule.credentials);
  const perCall = perCallValuesOf(message, rule.perCall, credentials);
  const secrets = secretsOf(plan);
  const secretValues = new Set(secrets.map(({ value }) => value));
  const omit = new Set<Node>([
    ...credentials.fields,
    ...perCall.map(({ leaf }) => leaf),
    ...leavesOf(message.body).filter((leaf) => secretValues.has(valueIn(leaf).trim())),
  ]);
  const text = serialize(message.body, omit);
  return (await secretIn(text, secrets)) === undefined ? text : notKept("a secret stands inside one of its values");
}
