import { remembered } from "../../base/remembered.js";
import { wordsOf } from "../../base/words.js";

// What a value's name and form say of it. These are guesses, and `notSecret` overrules them.

/** Where a value stands, from the place that is surest to hold a secret to the least. */
export type Standing =
  /** In a credential. It is secret unless its name says otherwise. */
  | "credential"
  /** In something that the config does not name and that looks like a login, such as a SessionHeader. */
  | "login"
  | "anywhere";

/** What a name's last words call its value. */
type Called = "password" | "token" | "caller" | "setting" | "nothing";

const PASSWORD =
  /(pass ?(word|wd|wort|phrase)|\b(pass ?code|(user)?pass|pwd|pw|senha)|[a-z]pwd|secret( key)?|\b(api|access|auth|private) ?key|\b(access|auth|security|session|bearer|refresh) ?token)( (hash|te?xt|value|string|plain|clear|enc\w*|md5|\d+))?$/;
/** Such as `IncludePassword` or `hasSecret`. */
const FLAG = /^(include|has|is|use|show|send|reset|require|return) /;
const TOKEN =
  /(token|ticket|signature|credentials?|assertion|cookie|jwt|bearer|hmac|key|authori[sz]ation|authentication|sess(ion)? ?(id)?|(security|session|auth\w*) ?context|\b(auth|pin|sid|otp|sig)|\b(access|auth|security|licen[cs]e) (code|number))$/;
/** Tokens and keys that open nothing. */
const OF_DATA =
  /\b(page|next|previous|continuation|cursor|sync|change|sort|cache|surrogate|idempotency|partition|row) (token|key)$/;
const CALLER =
  /(user|login|logon|principal|account|acct|customer|client|consumer|tenant|company|\borg(ani[sz]ation)?|domain|\bmeter|member|\brole|\be?mail|merchant|partner|shipper|sender|agent|agency|branch) ?(name|id|number|num|nbr|nr|no|code|address)?$|^(uid|name|name id)$/;
const SETTING =
  /\b(created|expires|time ?(stamp|zone)?|date|tz|version|locale|lang(uage)?|culture|type|mode|format|method|algorithm|country|currency|region|theme|consent|size|count)( code)?$|context$/;
/** The value takes its meaning from the element around it. */
const GENERIC = /^(id|value|code|data|text|string)$/;
/** Those that are secret in a Body too, if their values look it. A product's key or an order's ticket is not. */
const BODY_TOKEN =
  /^token$|sess(ion)? ?(id|key)$|licen[cs]e ?(key|number|code)$|\b(auth|access|api|app|user|login) (token|key|ticket|code)$/;

/** In any part of a name. */
const SUGGESTS_SECRET =
  /pass(word|wd|wort|phrase|code)|secret(?!ar)|token|sess(ion|id)|auth(?!or(?!i[sz]))|credential|cookie|jwt|bearer|signature|ticket|assertion|cert(?!ain)|hmac|licen[cs]e|key($|[_-])|pwd$|(^|[_-])(pass|pw|pin|sid|otp|sig)$/i;
const NAMES_CALLER = /user(?![_-]?agent)|login|principal/i;
/** Headers that clients and proxies add to any call. They fit the patterns above by chance. */
const EVERYDAY_HEADERS = /^(x-)?idempotency-key$|^sec-|^surrogate-key$|^(x-)?cache-key$|^x-ms-client-session-id$/;

const CONSTANT = /^(true|false|null|none|)$/i;
/** An algorithm, a profile or an audience. */
const IDENTIFIER = /^(https?:\/\/[^\s?@]*|urn:\S*)$/;
export const UUID = /[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}/i;
/** A value is judged by this much of its start. */
const LONGEST_JUDGED = 200;

const calledIn = remembered((words): Called => {
  if (PASSWORD.test(words)) return FLAG.test(words) ? "setting" : "password";
  if (OF_DATA.test(words)) return "setting";
  if (TOKEN.test(words)) return "token";
  if (CALLER.test(words)) return "caller";
  return SETTING.test(words) ? "setting" : "nothing";
});

/** Made by a machine to be unguessable, as against a word, a number or a name with a number after it. */
export function looksRandom(value: string): boolean {
  const start = value.slice(0, LONGEST_JUDGED);
  const changes = (run: string, pattern: RegExp): number => run.match(pattern)?.length ?? 0;
  const isMixed = (run: string): boolean =>
    changes(run, /\d(?=[a-z])|[a-z](?=\d)/gi) >= 3 || changes(run, /[a-z](?=[A-Z])/g) >= Math.max(4, run.length / 6);
  return UUID.test(start) || (start.match(/[a-z\d]{10,}/gi) ?? []).some(isMixed);
}

export function isSecret(name: string, given: string, standing: Standing): boolean {
  const value = given.slice(0, LONGEST_JUDGED);
  const words = wordsOf(name);
  const called = calledIn(words);
  if (CONSTANT.test(value)) return false;
  if (called === "setting") return standing === "credential" && looksRandom(value);
  if (called === "password") return true;
  if (standing === "anywhere") return BODY_TOKEN.test(words) && looksRandom(value);
  if (called === "token") return true;
  // A user name or an account number alone is no secret. A login may be one, with its password in it.
  const mayHoldPassword = looksRandom(value) || (value.includes(":") && !IDENTIFIER.test(value));
  if (called === "caller") return mayHoldPassword && !/ (name|id|number|address)$/.test(words);
  if (looksRandom(value)) return true;
  return !IDENTIFIER.test(value) && (standing === "credential" || GENERIC.test(words));
}

/** Whether any value at all could be a secret here. If any is, a random one is. */
export function mayBeSecret(name: string, standing: Standing): boolean {
  return isSecret(name, "a1b2c3d4e5f6", standing);
}

/** Whether a value that says who is calling opens the door by itself, where it is all of the credentials. */
export function isSecretAlone(name: string, value: string): boolean {
  return calledIn(wordsOf(name)) === "caller" && looksRandom(value);
}

/** A secret wherever it stands. Not a bare "token" or "session": a Body has page tokens and conference sessions. */
export function isSurelySecret(name: string): boolean {
  return calledIn(wordsOf(name)) === "password";
}

/** For a parameter or a cookie, which stands alone. */
export function namesSecret(name: string): boolean {
  return ["password", "token"].includes(calledIn(wordsOf(name)));
}

/** For a header or a header block, which may hold a secret among other things. */
export const suggestsSecret = remembered((name): boolean => SUGGESTS_SECRET.test(name));

/** For an element in the Body. `ChangePassword` and `GetCredentials` are operations. */
export function namesLogin(name: string): boolean {
  return /^(\w+ )?(credentials?|authentication( \w+)?|auth( info)?|login|pass ?word)$/.test(wordsOf(name));
}

/** For an HTTP header's name in lower case. A user's name counts: the reply may be that user's alone. */
export const suggestsCredentialHeader = remembered(
  (name): boolean => (suggestsSecret(name) || NAMES_CALLER.test(name)) && !EVERYDAY_HEADERS.test(name),
);
