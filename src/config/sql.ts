import { z } from "zod";
import { choice, flag, mapping, section, text } from "./values.js";

/** What calls from SQL send to one service's provider. */
export const sqlSettings = section({
  username: text.optional(),
  password: z.string({ error: "must be text" }).optional(),
  scheme: choice("basic", "wsse", "wsse-digest").default("basic"),
  headers: mapping(
    text.refine((value) => /^[\x20-\x7e]*$/.test(value), { error: "must be printable ASCII" }),
    z.string().regex(/^[\w-]+$/, { error: "is not a header name" }),
  ).prefault({}),
  /** By element name. The values are as those of the `headers` argument. */
  soapHeaders: mapping(
    z.unknown().refine((value) => value !== null && value !== undefined, { error: "needs a value" }),
    z.string().regex(/^(\{[^\s{}]*\})?[^\s{}:<>&"']+$/, { error: "is not an element's name, or {namespace}name" }),
  ).prefault({}),
  validate: flag.default(true),
});

export type SqlSettings = z.output<typeof sqlSettings>;

/** The names of the HTTP headers and SOAP header blocks that these settings fill. They count as credentials. */
export function sqlCredentialNames({ headers, soapHeaders }: SqlSettings): { http: string[]; soap: string[] } {
  return { http: Object.keys(headers).map((name) => name.toLowerCase()), soap: Object.keys(soapHeaders) };
}

/** The HTTP headers that these settings add to a request, as names and values in turn. */
export function sqlHttpHeaders({ headers, username, password = "", scheme }: SqlSettings): string[] {
  const given = Object.entries(headers).flat();
  if (username === undefined || scheme !== "basic") return given;
  return [...given, "Authorization", `Basic ${Buffer.from(`${username}:${password}`).toString("base64")}`];
}
