import { headerValue } from "../../formats/http/headers.js";
import { faultOf } from "../../formats/soap/fault.js";
import { saysProviderFailed } from "../../formats/soap/fault-side.js";
import { withValuesInPlace } from "../../formats/soap/references.js";
import type { Reason } from "../reasons.js";
import type { Meaning, OperationRule } from "../rules/operation-rule.js";
import type { ReadReply } from "./reading.js";

export interface Classified {
  meaning: Meaning;
  /** For all but a result: the `detail` to report. */
  reason?: Reason | undefined;
  /** The condition of the `replies` rule that decided, and its ttl. */
  when?: string;
  ttl?: number | undefined;
}

/** 202 is a one-way call's receipt; 204 to 206 have no whole result. */
const RESULT_STATUSES = new Set([200, 201, 203]);
const REASON_BY_RULE: Record<Meaning, Reason | undefined> = {
  result: undefined,
  refusal: "refusal",
  failure: "provider-failure",
  throttled: "provider-throttled",
};

/** The one classifier. Storing, the stale head, the provider's health and the metrics follow from it. Throws XPathError. */
export function classify(read: ReadReply, rule: OperationRule | undefined): Classified {
  const { message } = read;
  const rules = rule?.replies ?? [];
  if (message && rules.length > 0) {
    if (!message.wholeBody) return { meaning: "refusal", reason: "too-large" };
    const found = rules.find(({ when }) => when.holds(withValuesInPlace(message)));
    if (found) return { meaning: found.is, reason: REASON_BY_RULE[found.is], when: found.when.source, ttl: found.ttl };
  }
  return byDefault(read);
}

/** A proxy or a balancer sends these for whatever is asked. */
export function saysUnavailable(status: number): boolean {
  return status === 502 || status === 503 || status === 504;
}

export function saysThrottled({ status, headers }: ReadReply["original"]): boolean {
  return status === 429 || (status === 503 && headerValue(headers, "retry-after") !== undefined);
}

function byDefault({ original, message, bytes, unread }: ReadReply): Classified {
  const { status } = original;
  if (saysThrottled(original)) return { meaning: "throttled", reason: "provider-throttled" };
  const fault = message && faultOf(message);
  if (fault) {
    const isRejection = status >= 400 && status < 500;
    const failed = saysUnavailable(status) || (!isRejection && saysProviderFailed(fault.element));
    return failed ? { meaning: "failure", reason: "provider-fault" } : { meaning: "refusal", reason: "fault" };
  }
  // In a form that is not read, a 500 is as likely the provider's answer as its failure.
  const isOpaque = unread === "attachments" || unread === "fast-infoset" || unread === "wcf-binary";
  const mayBeAnswer = (): boolean => !message && !saysUnavailable(status) && (isOpaque || looksLikeAnswer(bytes));
  if (status >= 500 && !mayBeAnswer()) return { meaning: "failure", reason: "provider-error" };
  if (!RESULT_STATUSES.has(status)) return { meaning: "refusal", reason: isOpaque ? unread : "status" };
  return message ? { meaning: "result" } : { meaning: "refusal", reason: unread };
}

/** A fault that is not well-formed, or in the wrong encoding, is still the caller's to see. */
function looksLikeAnswer(bytes: Buffer | undefined): boolean {
  const start = bytes?.toString("latin1", 0, 4096) ?? "";
  const [, code] = /[<:](?:faultcode|Value)\b[^<>]{0,200}>\s*(?:[\w.-]+:)?([\w.-]+)/.exec(start) ?? [];
  const hasOwnCode = code !== undefined && !/^(Server(?!\.userException)|Receiver|InternalServiceFault)\b/.test(code);
  const hasDetail = /[<:]detail[^<>]{0,200}>\s*<(?!\/|([\w-]+:)?(exception|stack|host))/i.test(start);
  return /[<:]Fault\b/.test(start) && (hasOwnCode || hasDetail);
}
