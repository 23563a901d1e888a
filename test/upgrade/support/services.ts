import { BY_NUMBER, result, textIn } from "../../support/messages.js";

/** "<tracking number>#<call number>", so that no two of the provider's replies are alike. */
export function numbered({ text, number }, options) {
  return result(`${textIn(text, "TrackingNumber")}#${number}`, options);
}

/** A service that caches GetTrackingInfo by its number. `operation` amends that, and the rest the service. */
export function tracking({ operation, operations, reply = numbered, ...settings } = {}) {
  const GetTrackingInfo = { ttl: "1d", messageKey: BY_NUMBER, ...operation };
  return { settings: { ...settings, operations: { GetTrackingInfo, ...operations } }, reply };
}
