import type { Live } from "../../cache/lookup/flights.js";
import { canonicalForm } from "../../formats/xml/canonical.js";
import { subtree } from "../../formats/xml/tree.js";
import { type Cached, type Plan, perCallValue } from "../planning/plan.js";
import { readWhole } from "../planning/search.js";
import type { Exchange } from "./judge.js";
import { bodyFor, type StoredReply } from "./stored-reply.js";
import { volatileIn } from "./version.js";

/** Whether the provider's answer shows that a derived reply is wrong. */
export async function contradicts(live: Live<Exchange>, derived: StoredReply, plan: Plan): Promise<boolean> {
  if (live.kind === "storable") return !(await agree(live.value as StoredReply, derived, plan));
  const { reply, reason } = live.result;
  // A status such as 401 says nothing of the query. SOAP 1.2 sends its Sender faults with 400.
  const isAboutCaller = !(reply instanceof Error) && reply.status > 400 && reply.status < 500;
  return (reason === "fault" || reason === "refusal") && !isAboutCaller;
}

/** Whether two replies have the same Body for this caller, prefixes, indentation and volatile fields aside. */
async function agree(one: StoredReply, other: StoredReply, plan: Plan): Promise<boolean> {
  const { rule } = plan.cached as Cached;
  const forms = [one, other].map(async (reply) => {
    const body = bodyFor(reply, (id) => perCallValue(plan, id));
    const message = await readWhole({ ...reply, body }, rule.limits);
    // A list that has lost its last row keeps the line break before its end tag.
    const containers = new Set(subtree(message.body));
    return await canonicalForm([message.body], { containers, omit: new Set(volatileIn(message, rule)) });
  });
  const [first, second] = await Promise.all(forms);
  return first === second;
}
