import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const CORPUS = fileURLToPath(new URL("../../../shared/corpus", import.meta.url));
export const hasCorpus = existsSync(CORPUS);

export function noteIfNoCorpus() {
  if (!hasCorpus) console.warn("Skipping tests of real messages: ../shared/corpus is absent.");
}

/** Whether a command succeeds. In CI a missing tool fails the test instead of skipping it. */
export function has(command, ...args) {
  if (process.env.CI || spawnSync(command, args).status === 0) return true;
  console.warn(`Skipping tests that need: ${command} ${args.join(" ")}`);
  return false;
}
