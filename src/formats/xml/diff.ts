import { structuredPatch } from "diff";
import { formatXml } from "./format.js";

const TIME_LIMIT_MS = 2000;

/** What changed between two replies, as the lines of a unified diff of their formatted XML. */
export async function diffReplies(before: string, after: string): Promise<string[]> {
  const [old, next] = [`${await formatXml(before)}\n`, `${await formatXml(after)}\n`];
  return await new Promise((resolve) => {
    // With a callback the library yields to the event loop as it works.
    structuredPatch("", "", old, next, "", "", {
      context: 3,
      timeout: TIME_LIMIT_MS,
      callback: (patch) =>
        resolve(
          patch?.hunks.flatMap((hunk) => [`@@ line ${hunk.newStart} @@`, ...hunk.lines]) ?? [
            "@@ too different to compare @@",
          ],
        ),
    });
  });
}
