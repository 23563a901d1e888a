import { z } from "zod";
import { choice, mapping, section, text } from "./values.js";

/** What calls from SQL send to one service's provider. */
export const sqlSettings = section({
  username: text.optional(),
  password: z.string({ error: "must be text" }).optional(),
  scheme: choice("basic", "wsse").default("basic"),
  headers: mapping(
    text.refine((value) => /^[\x20-\x7e]*$/.test(value), { error: "must be printable ASCII" }),
    z.string().regex(/^[\w-]+$/, { error: "is not a header name" }),
  ).prefault({}),
});

export type SqlSettings = z.output<typeof sqlSettings>;

/** The names of the HTTP headers and SOAP header blocks that these settings fill. They count as credentials. */
export function sqlCredentialNames({ headers }: SqlSettings): { http: string[]; soap: string[] } {
  return { http: Object.keys(headers).map((name) => name.toLowerCase()), soap: [] };
}
