/** Why a call was not answered from the cache or its reply not kept, and the setting that changes that. */
export const REASONS = {
  "no-ttl": ["The operation has no ttl.", "operations.<name>.ttl"],
  write: ["The operation changes data.", "operations.<name>.writes"],
  credentials: ["The request carries credentials.", "operations.<name>.credentials, or ignoreCookies"],
  "credentials-not-comparable": [
    "The request has a signature, a password digest or a user name alone.",
    "operations.<name>.credentials: shared",
  ],
  "connection-auth": ["NTLM or Negotiate authenticates the caller's connection."],
  encrypted: ["The message is encrypted."],
  attachments: ["The message is multipart, such as MTOM."],
  "no-store": ["The caller sent Cache-Control: no-store.", "honorNoCache"],
  "not-soap": ["The message is not a SOAP envelope."],
  malformed: ["The message is not well-formed XML."],
  doctype: ["The message has a DOCTYPE."],
  encoding: ["The message's bytes do not fit its character encoding or compression."],
  "header-too-large": ["The SOAP Header is too large to analyse."],
  "too-large": ["The message is too large to key or to keep.", "limits.reply"],
  "too-deep": ["The reply is nested too deeply.", "limits.depth"],
  "bad-expression": ["A key expression fails or is too costly; see the log.", "serviceKey or messageKey"],
  fault: ["The provider answered with a fault."],
  status: ["The provider's HTTP status is not a result."],
  private: ["The provider marks the reply private or no-store.", "storePrivate"],
  vary: ["The reply varies by more than the gateway can compare."],
  signed: ["The reply is signed and would need editing for another caller."],
  expired: ["The reply is past its wsu:Expires."],
  "echoed-credentials": ["The reply's header holds credentials."],
  "not-subscribed": ["The call went out before the provider's key was known. The next one subscribes.", "subscribe"],
  invalidated: ["An invalidation came while the call was in flight."],
  "cache-unsure": ["The gateway has lost the database and may have missed invalidations."],
  verifying: [
    "The reply could have been derived, and was sampled to check the containment rule.",
    "operations.<name>.verifyDerived",
  ],
  "source-unchecked": ["A source behind the reply could not be checked; see the log.", "sources"],
  "provider-timeout": ["The provider did not answer in time.", "timeout"],
  "provider-unreachable": ["The provider could not be reached.", "upstream"],
  "provider-reset": ["The provider dropped the connection."],
  "provider-error": ["The provider answered 5xx without a SOAP fault."],
  "provider-fault": ["The provider answered with a Server or Receiver fault."],
  limit: ["The request is past a limit on size or nesting.", "limits"],
  "only-if-cached": ["The caller sent Cache-Control: only-if-cached, and nothing was cached."],
} as const satisfies Record<string, readonly [meaning: string, setting?: string]>;

export type Reason = keyof typeof REASONS;

export function explainReason(reason: string): { meaning: string; setting?: string | undefined } | undefined {
  if (!Object.hasOwn(REASONS, reason)) return undefined;
  const [meaning, setting]: readonly [string, string?] = REASONS[reason as Reason];
  return { meaning, setting };
}
