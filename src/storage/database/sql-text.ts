import { describeError, redactUrl, UserError } from "../../base/errors.js";
import { createPool } from "./database.js";

// For SQL that is printed for a DBA as well as run, and so cannot use parameters.

export function identifier(name: string): string {
  return `"${name.replaceAll("\0", "").replaceAll('"', '""')}"`;
}

/** It means the same whatever standard_conforming_strings says. */
export function literal(text: string): string {
  const quoted = `'${text.replaceAll("\0", "").replaceAll("'", "''")}'`;
  return text.includes("\\") ? `E${quoted.replaceAll("\\", "\\\\")}` : quoted;
}

export function asTransaction(script: string): string {
  return `begin;\n\n${script.trim()}\n\ncommit;`;
}

/** Runs a script in one transaction. Throws UserError. */
export async function runScript(url: string, script: string): Promise<void> {
  const sql = createPool(url, "install", { max: 1, needs: "writes" });
  try {
    await sql.begin((transaction) => transaction.unsafe(script).simple());
  } catch (error) {
    const { hint } = error as { hint?: string };
    throw new UserError(`${redactUrl(url)}: ${describeError(error)}${hint ? ` (${hint})` : ""}`);
  } finally {
    await sql.end({ timeout: 1 });
  }
}
