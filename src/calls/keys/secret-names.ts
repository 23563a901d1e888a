// What a name says of its value. These are guesses, and each errs towards a live call.

/** A secret wherever it stands. Not a bare "token" or "session": a Body has page tokens and conference sessions. */
const SURELY_SECRET =
  /pass(word|wd|wort|phrase|code)|^(pass|pwd|pw|pin|senha)$|[a-z_]pwd$|secret(?!ar)|(api|access|auth|private)[_-]?key(?![_-]?id)|(access|auth|security|session|bearer|refresh)[_-]?token/i;
/** A secret among headers, where a request says who is calling. */
const SUGGESTS_SECRET =
  /token|sess(ion|id)|auth(?!or(?!i[sz]))|credential|cookie|jwt|bearer|signature|ticket|assertion|cert(?!ain)|hmac|key($|[_-])|(^|[_-])(pass|pwd|pin|sid|otp|sig)$/i;
const NAMES_CALLER = /user(?![_-]?agent)|login|principal/i;
/** Says who is calling, or when and how, and proves nothing. */
const NO_SECRET =
  /^(x[_-])?(remote|forwarded)?[_-]?(user|login|principal|account|acct|customer|client|tenant|company|org(ani[sz]ation)?|domain|meter|member|role|e-?mail)[_-]?(name|id|number|num|no|code|address)?$|^(created|expires|timestamp|version|locale|language|type|valuetype|encodingtype|algorithm)$/i;
/** Headers that clients and proxies add to any call. They fit the patterns above by chance. */
const EVERYDAY_HEADERS = /^(x-)?idempotency-key$|^sec-|^surrogate-key$|^(x-)?cache-key$|^x-ms-client-session-id$/;

export function isSurelySecret(name: string): boolean {
  return SURELY_SECRET.test(name);
}

export function suggestsSecret(name: string): boolean {
  return SURELY_SECRET.test(name) || SUGGESTS_SECRET.test(name);
}

/** For an HTTP header's name in lower case. A user's name counts: the reply may be that user's alone. */
export function suggestsCredentialHeader(name: string): boolean {
  return (suggestsSecret(name) || NAMES_CALLER.test(name)) && !EVERYDAY_HEADERS.test(name);
}

/** For a part of a credential. A user name or an account number alone is no secret. */
export function isNoSecret(name: string): boolean {
  return NO_SECRET.test(name);
}
