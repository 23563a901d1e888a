import { UserError } from "../base/errors.js";
import { diffReplies } from "../formats/xml/diff.js";
import { HistoryTable, type Version } from "../storage/database/history.js";
import { chosenKey, type KeyOptions, requireKey } from "./chosen-key.js";
import { type CommonOptions, loadOrDefault, report, requireStoredService, table } from "./common.js";
import { withDatabase } from "./database.js";

interface HistoryOptions extends CommonOptions, KeyOptions {
  diff?: string[];
}

export async function history(service: string, options: HistoryOptions): Promise<void> {
  requireKey(options);
  const config = loadOrDefault(options);
  requireStoredService(config, service);
  await withDatabase(config, async ({ sql }) => {
    const stored = new HistoryTable(sql);
    const { messageKey = "", ...chosen } = await chosenKey(config, service, options, sql);
    const versions = (await stored.versions(service, messageKey)).filter(
      ({ operation, serviceKey }) =>
        (chosen.operation ?? operation) === operation && (chosen.serviceKey ?? serviceKey) === serviceKey,
    );
    const pair = pairToCompare(versions, options.diff);
    const [before = "", after = ""] = await Promise.all(
      (pair ?? []).map((number) => stored.text(versions[number - 1] as Version)),
    );
    const diff = pair && { from: pair[0], to: pair[1], lines: await diffReplies(before, after) };

    const rows = versions.map((version, index) => [
      String(index + 1),
      version.operation,
      version.variant.slice(0, 8),
      version.validFrom.toISOString(),
      version.validTo?.toISOString() ?? "",
      version.endReason ?? "current",
    ]);
    const listing = table([["VERSION", "OPERATION", "VARIANT", "FROM", "TO", "END"], ...rows]);
    const changes = diff
      ? `\n\nFrom version ${diff.from} to ${diff.to}:\n${diff.lines.join("\n") || "(no difference)"}`
      : "";
    const data = versions.map(({ id: _id, stamp: _stamp, content: _content, ...version }, index) => ({
      version: index + 1,
      ...version,
    }));
    report(
      options,
      { versions: data, diff: diff ?? null },
      rows.length > 0 ? listing + changes : `The key "${messageKey}" has no history.`,
    );
  });
}

/** Version numbers count from 1. By default: the last change, or the last two versions if the entry never changed. */
function pairToCompare(versions: Version[], asked: string[] | undefined): [number, number] | undefined {
  if (!asked) {
    const last = versions.at(-1);
    const earlier = versions.slice(0, -1);
    const changed = earlier.findLastIndex(({ id, content }) => id === last?.id && content !== last.content);
    const previous = changed === -1 ? earlier.findLastIndex(({ id }) => id === last?.id) : changed;
    return previous === -1 ? undefined : [previous + 1, versions.length];
  }
  const numbers = asked.map(Number);
  if (numbers.length === 2 && numbers.every((number) => versions[number - 1])) return numbers as [number, number];
  throw new UserError(`--diff takes two version numbers, and this key has ${versions.length} versions`);
}
