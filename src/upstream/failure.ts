import { describeError, errorCode } from "../base/errors.js";
import { explainTlsFailure } from "./tls.js";

/** No reply came that could be relayed. */
export class ProviderFailure extends Error {
  /** The connection had served an earlier call, and the provider may have closed it before this one arrived. */
  onReusedConnection = false;
  /** The provider cannot have counted the call. */
  neverConnected = false;

  constructor(
    readonly kind: "timeout" | "unreachable" | "reset" | "malformed",
    message: string,
  ) {
    super(message);
  }
}

/** Single sign-on cookies outgrow Node's 16 KB. */
export const LARGEST_HEADERS = 128 * 1024;

/** What Node's lenient parser refuses as well, in llhttp's words. */
const BEYOND_LENIENT =
  /^(Duplicate Content-Length|(Invalid character in|Empty) Content-Length|Invalid header token|Expected HTTP\/)/;

const NO_CONNECTION = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN)$|CERT/;

export function neverConnected(why: string): ProviderFailure {
  return Object.assign(new ProviderFailure("unreachable", why), { neverConnected: true });
}

export function failureOf(error: unknown, { lenient, reused }: { lenient: boolean; reused: boolean }): ProviderFailure {
  if (error instanceof ProviderFailure) return error;
  const code = errorCode(error) ?? "";
  if (code === "HPE_HEADER_OVERFLOW") {
    return new ProviderFailure("malformed", `its reply has over ${LARGEST_HEADERS / 1024} KB of HTTP headers`);
  }
  if (code.startsWith("HPE_")) {
    const cause = (error as { reason?: string }).reason ?? code;
    const cure = lenient || BEYOND_LENIENT.test(cause) ? "not even lenient can read that" : "set lenient: true";
    return new ProviderFailure("malformed", `its reply is not valid HTTP (${cause}); ${cure}`);
  }

  const handshake = explainTlsFailure(error);
  const text = handshake ?? describeError(error);
  if (handshake || NO_CONNECTION.test(code)) return neverConnected(text);
  if (code !== "ECONNRESET" && code !== "EPIPE") return new ProviderFailure("unreachable", text);
  if (!reused) return new ProviderFailure("reset", text);
  const hint = "on a connection that had been idle; if it closes those early, set keepAlive: false";
  return Object.assign(new ProviderFailure("reset", `${text}, ${hint}`), { onReusedConnection: true });
}

/** Node gives each of a name's addresses but the last a moment, and does not go back to one when the others fail. */
export function gaveUpOnAnAddress(error: unknown): boolean {
  return error instanceof AggregateError && error.errors.some((one) => errorCode(one) === "ETIMEDOUT");
}
