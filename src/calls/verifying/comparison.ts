import { sha256InTurns } from "../../base/digest.js";
import type { Live } from "../../cache/lookup/flights.js";
import { attachmentAt, fingerprintOf, type Message } from "../../formats/soap/message.js";
import { canonicalForm } from "../../formats/xml/canonical.js";
import { diffReplies } from "../../formats/xml/diff.js";
import { applyEdits, removeElement } from "../../formats/xml/edit.js";
import { leavesOf, setValue, valueIn } from "../../formats/xml/leaves.js";
import { subtree } from "../../formats/xml/tree.js";
import { type Cached, type Plan, perCallValue } from "../planning/plan.js";
import { readWhole } from "../planning/search.js";
import type { Exchange } from "../replies/judge.js";
import { bodyFor, type StoredReply } from "../replies/stored-reply.js";
import { volatileIn } from "../replies/version.js";

/** "unknown": the provider gave no answer, or one that cannot be compared. */
export type Finding = "same" | "differs" | "unknown";

const [MOST_LINES, LONGEST_LINE] = [60, 300];

/** Whether the provider's answer is the one that the cache gave. */
export async function compare(live: Live<Exchange>, served: StoredReply, plan: Plan): Promise<Finding> {
  if (live.kind === "storable") {
    const value = live.value as StoredReply;
    const isSame = value.body.equals(served.body) || (await contentOf(value, plan)) === (await contentOf(served, plan));
    return isSame ? "same" : "differs";
  }
  const { reply, reason } = live.result;
  // A status such as 401 says nothing of the data. SOAP 1.2 sends its Sender faults with 400.
  const isAboutCaller = !(reply instanceof Error) && reply.status > 400 && reply.status < 500;
  return (reason === "fault" || reason === "refusal") && !isAboutCaller ? "differs" : "unknown";
}

/** Equal for replies with the same Body and attachments for this caller, prefixes, indentation and volatile fields aside. */
export async function contentOf(reply: StoredReply, plan: Plan, ownValue = perCallValue): Promise<string> {
  const { rule } = plan.cached as Cached;
  const message = await read(reply, plan, (id) => ownValue(plan, id));
  if (!message.wholeBody) return await sha256InTurns(message.text);
  const fingerprints = new Map<unknown, string>();
  for (const part of message.attachments) fingerprints.set(part, await fingerprintOf(part, message));
  // Content-IDs are new in each reply.
  for (const leaf of fingerprints.size > 0 ? leavesOf(message.body) : []) {
    const fingerprint = fingerprints.get(attachmentAt(valueIn(leaf), message));
    if (fingerprint) setValue(leaf, fingerprint);
  }
  // A list that has lost its last row keeps the line break before its end tag.
  const containers = new Set(subtree(message.body));
  const form = await canonicalForm([message.body], { containers, omit: new Set(volatileIn(message, rule)) });
  return await sha256InTurns(form + [...fingerprints.values()].sort().join());
}

/** For people. It is stored, so it is made only of what the gate has let through, and with nobody's per-call values. */
export async function describeDifference(live: Live<Exchange>, served: StoredReply, plan: Plan): Promise<string> {
  if (live.kind !== "storable") return "@@ the provider now refuses the call @@";
  const bodyOf = async (reply: StoredReply): Promise<string> => {
    const { text, header } = await read(reply, plan, () => "...");
    return header ? applyEdits(text, [removeElement(header)]) : text;
  };
  const lines = await diffReplies(await bodyOf(served), await bodyOf(live.value as StoredReply));
  if (lines.length === 0) return "@@ an attachment has changed @@";
  const shown = lines.slice(0, MOST_LINES).map((line) => line.slice(0, LONGEST_LINE));
  return [...shown, ...(lines.length > MOST_LINES ? ["@@ and more @@"] : [])].join("\n");
}

function read(reply: StoredReply, plan: Plan, valueFor: (id: string) => string | undefined): Promise<Message> {
  const { limits, config } = plan.service;
  return readWhole({ ...reply, body: bodyFor(reply, valueFor) }, limits, config.lenient);
}
