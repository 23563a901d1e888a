import { type SqlSettings, sqlHttpHeaders } from "../../config/sql.js";
import type { RawHeaders } from "../../formats/http/headers.js";
import { escapeXml } from "../../formats/xml/edit.js";
import type { Snapshot } from "./snapshot.js";

/** How a service's `sql` credentials fetch its WSDL. */
export interface Login {
  /** The provider's own. */
  origin: string;
  headers: RawHeaders;
  secrets: string[];
}

/** Undefined if the settings have nothing that a GET can carry. */
export function loginOf(sql: SqlSettings, upstream: URL): Login | undefined {
  // A GET has no envelope, so a password that calls send in the clear goes as Basic. One that they digest stays here.
  const headers = sqlHttpHeaders({ ...sql, scheme: sql.scheme === "wsse" ? "basic" : sql.scheme });
  if (headers.length === 0) return undefined;

  // Of "Bearer abc", the secret is the last word.
  const lastWords = headers.filter((_text, at) => at % 2 === 1).map((value) => value.trim().split(" ").at(-1) ?? "");
  const secrets = [...lastWords, sql.password ?? ""].filter((secret) => secret !== "");
  return { origin: upstream.origin, headers, secrets };
}

/** Some providers write the caller's key into their addresses. Such a WSDL must not reach the database. */
export function holdsAny({ documents }: Snapshot, secrets: readonly string[]): boolean {
  const forms = secrets.flatMap((secret) => [secret, escapeXml(secret), encodeURIComponent(secret.toWellFormed())]);
  return documents.some(({ text }) => forms.some((form) => text.includes(form)));
}
