/** Why a call was not answered from the cache or its reply not kept, and the setting that changes that. */
export const REASONS = {
  "no-ttl": ["The operation has no ttl.", "operations.<name>.ttl"],
  write: ["The operation changes data.", "operations.<name>.writes"],
  "only-if": ["The request does not meet the operation's condition.", "operations.<name>.onlyIf"],
  credentials: ["The request carries credentials.", "operations.<name>.credentials, ignoreHeaders or ignoreCookies"],
  "credentials-not-comparable": [
    "The request has a signature, a password digest, a user name alone, or a credential behind an href.",
    "operations.<name>.credentials: shared",
  ],
  "connection-auth": ["NTLM or Negotiate authenticates the caller's connection."],
  encrypted: ["The message is encrypted."],
  attachments: ["The message has attachments, and is too large or slow to hold, or cannot be taken apart.", "limits"],
  "fast-infoset": ["The message is in Fast Infoset."],
  "wcf-binary": ["The message is in WCF's binary encoding."],
  "no-store": ["The caller sent Cache-Control: no-store.", "honorNoCache"],
  "not-soap": ["The message is not a SOAP envelope."],
  malformed: ["The message is not well-formed XML."],
  doctype: ["The message has a DOCTYPE."],
  encoding: ["The message's bytes do not fit its character encoding or compression."],
  "header-too-large": ["The SOAP Header is too large to analyse."],
  "too-large": ["The message is too large to key, to apply rules to, or to keep.", "limits.reply"],
  "too-deep": ["The reply is nested too deeply.", "limits.depth"],
  "bad-expression": ["An expression fails or is too costly; see the log."],
  fault: ["The provider answered with a fault.", "replies"],
  refusal: ["A reply rule calls the reply a refusal.", "replies"],
  status: ["The provider's HTTP status is not a result."],
  private: ["The provider marks the reply private or no-store.", "storePrivate"],
  vary: ["The reply varies by more than the gateway can compare."],
  signed: ["The reply is signed and would need editing for another caller."],
  expired: ["The reply is past its wsu:Expires, or the time that ttlFrom or expireOn gives."],
  "echoed-credentials": ["The reply repeats a secret of its request."],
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
  "provider-fault": ["The provider sent a fault that says it could not answer.", "replies"],
  "provider-failure": ["A reply rule calls the reply a failure.", "replies"],
  "provider-throttled": ["The provider asks for fewer calls."],
  limit: ["The request is past a limit on size or nesting.", "limits"],
  "only-if-cached": ["The caller sent Cache-Control: only-if-cached, and nothing was cached."],
  "unknown-service": ["The path names no configured service.", "services"],
  "unknown-port": ["The path names a port that the WSDL does not have."],
  "no-wsdl": ["The path names a port, and the WSDL with its address cannot be had.", "wsdl"],
  "bad-path": ['The path holds "..".'],
  method: ["The request is no POST."],
  wsdl: ["The WSDL or the import cannot be served.", "wsdl"],
  token: ["The invalidation's token is missing or wrong.", "invalidationToken"],
  "not-durable": ["The invalidation could not be stored."],
  internal: ["The gateway itself failed; see the log."],
} as const satisfies Record<string, readonly [meaning: string, setting?: string]>;

export type Reason = keyof typeof REASONS;

export function explainReason(reason: string): { meaning: string; setting?: string | undefined } | undefined {
  if (!Object.hasOwn(REASONS, reason)) return undefined;
  const [meaning, setting]: readonly [string, string?] = REASONS[reason as Reason];
  return { meaning, setting };
}
