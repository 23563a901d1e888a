import type { z } from "zod";
import { keepsEntries } from "./retiring.js";
import { choice, duration, flag, integer, section, text, timeZone, url } from "./values.js";

// The settings for reaching a provider, and for sparing it.

const ASKS_FOR_WSDL = /^(single)?wsdl(=(1|true|wsdl\d+)?)?$/i;

/** People paste the WSDL's URL. Any other URL stays as it was written, since entries are keyed by it. */
export const upstreamUrl = url("http", "https").transform((given) => {
  const [, address = given, query = ""] = /^([^?#]*)\?([^#]*)/.exec(given) ?? [];
  const pairs = query.split("&");
  const kept = pairs.filter((pair) => !ASKS_FOR_WSDL.test(pair));
  if (kept.length === pairs.length) return given;
  return kept.length > 0 ? `${address}?${kept.join("&")}` : address;
});

export const providerTls = section({
  ca: keepsEntries(text.optional()),
  cert: text.optional(),
  key: keepsEntries(text.optional()),
  pfx: text.optional(),
  passphrase: keepsEntries(text.optional()),
  minVersion: keepsEntries(choice("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3").optional()),
  ciphers: keepsEntries(text.optional()),
  legacyRenegotiation: keepsEntries(flag.optional()),
})
  .refine(({ cert, key }) => !cert === !key, { error: "needs both cert and key, or neither" })
  .refine(({ cert, pfx }) => !cert || !pfx, { path: ["pfx"], error: "takes the place of cert and key" });

export const throttle = section({
  concurrent: integer(1, 100_000).optional(),
  perSecond: integer(1, 10_000).optional(),
  perDay: integer(1, 2_000_000_000).optional(),
  timezone: timeZone.optional(),
  wait: duration.refine((ms) => ms <= 3_600_000, { error: "must be an hour at most" }).prefault("5s"),
})
  .refine(({ concurrent, perSecond, perDay }) => concurrent || perSecond || perDay, {
    error: "needs concurrent, perSecond or perDay",
  })
  .refine(({ timezone, perDay }) => !timezone || perDay, { path: ["timezone"], error: "has no effect without perDay" });

export type ThrottleConfig = z.output<typeof throttle>;

/** As a client writes it in a request line. */
export const routePath = text
  .refine((path) => /^\/[^?#\s]*$/.test(path) && !/\/\/|\/\.\.?(\/|$)/.test(path), {
    error: "must be a path such as /ws/Rate, with no host or query",
  })
  .transform((path) => new URL(path, "http://host").pathname.replace(/(?<=.)\/$/, ""));
