import { stringify } from "yaml";
import { DEFAULT_MAX_WRONG, parseMaxWrong, advise as workOut } from "../advice/advisor.js";
import type { OperationAdvice, Point } from "../advice/shapes.js";
import { count, percent, roughDuration, wrapped } from "../advice/words.js";
import { UserError } from "../base/errors.js";
import { nearest } from "../config/values.js";
import { ObservationTable } from "../storage/database/observations.js";
import { type WriteOptions, writeAdvice } from "./advise-write.js";
import { loadOrDefault, note, print, requireService, table } from "./common.js";
import { withDatabase } from "./database.js";

interface AdviseOptions extends WriteOptions {
  maxWrong?: string;
  operation?: string[];
  write?: boolean;
}

const VERDICTS = { cache: "cache", "do-not-cache": "do not cache", "too-few-calls": "too few calls" };
const [BAR, MOST_POINTS] = [20, 12];
/** Fewer are read before anyone could read of it. */
const PROGRESS_STEP = 20_000;

export async function advise(service: string | undefined, named: string[], options: AdviseOptions): Promise<void> {
  const maxWrong = options.maxWrong === undefined ? DEFAULT_MAX_WRONG : parseMaxWrong(options.maxWrong, "--max-wrong");
  if (!options.write && (options.yes || options.upstream)) throw new UserError("--yes and --upstream need --write");
  const names = [...named, ...(options.operation ?? [])];
  const config = loadOrDefault(options);
  const { advice, observed } = await withDatabase(config, async ({ slowSql }) => {
    const observations = new ObservationTable(slowSql);
    const all = await observations.operations();
    if (service !== undefined && !all.some((one) => one.service === service)) requireService(config, service);
    const request = { config, service, maxWrong, now: Date.now(), onProgress: progress() };
    return { observed: all, advice: await workOut(observations, request) };
  });
  const known = advice.operations.map(({ operation }) => operation);
  for (const name of names.filter((one) => !known.includes(one))) {
    const hint = known.length > 0 ? `; did you mean "${nearest(name, known)}"?` : "";
    throw new UserError(`no calls of "${name}" have been observed${hint}`);
  }

  const operations = advice.operations.filter(({ operation }) => names.length === 0 || names.includes(operation));
  if (options.json) print(JSON.stringify({ ...advice, operations }, null, 2));
  else if (operations.length > 0) print(operations.map((one) => render(one, maxWrong)).join("\n\n"));
  if (operations.length === 0) {
    note("Nothing has been observed. Set observe: true on a service, or serve with --observe, and send it calls.");
  } else if (options.write) {
    await writeAdvice(operations, { ...options, areNamed: names.length > 0, observed });
  } else if (!options.json && operations.some(({ verdict }) => verdict === "cache")) {
    print('\nNothing is cached until you say so: paste the settings, or run "soapcache advise --write".');
  }
}

function progress(): (done: number, total: number) => void {
  let shown = 0;
  return (done, total) => {
    if (done < shown + Math.max(PROGRESS_STEP, total / 20)) return;
    shown = done;
    note(`Read ${count(done)} of ${count(total, "observed call")} ...`);
  };
}

function render(advice: OperationAdvice, maxWrong: number): string {
  const { service, operation, verdict, summary, evidence, settings, curve } = advice;
  const indented = (text: string): string => text.trimEnd().replace(/^/gm, "    ");
  const parts = [
    `${service} ${operation}: ${VERDICTS[verdict]}`,
    wrapped(summary, "  "),
    ...evidence.map((sentence) => wrapped(sentence, "  - ")),
  ];
  const points = worthShowing(curve, settings.ttl);
  if (points.length > 0) parts.push("", indented(curveTable(points, settings.ttl, maxWrong)));
  if (verdict === "cache") {
    parts.push("", `  Under services.${service}.operations:`, "");
    parts.push(indented(stringify({ [operation]: settings }, { lineWidth: 0 })));
  }
  return parts.join("\n");
}

/** The chosen ttl and its neighbours, and some of the rest. */
function worthShowing(curve: readonly Point[], chosen: string | undefined): Point[] {
  const withHits = curve.filter(({ hitRatio }) => hitRatio >= 0.01);
  const at = withHits.findIndex(({ ttl }) => ttl === chosen);
  const every = Math.ceil(withHits.length / (MOST_POINTS - 3));
  return withHits.filter((_point, index) => index % every === 0 || (at >= 0 && Math.abs(index - at) <= 1));
}

function curveTable(points: readonly Point[], chosen: string | undefined, maxWrong: number): string {
  const remark = ({ ttl, wrongRatio }: Point): string => {
    if (ttl === chosen) return "<- advised";
    return wrongRatio > maxWrong ? "too often wrong" : "";
  };
  return table([
    ["ttl", "hits", "", "wrong", "at most", "calls saved", "waiting saved", ""],
    ...points.map((point) => [
      point.ttl,
      percent(point.hitRatio),
      "#".repeat(Math.round(BAR * point.hitRatio)).padEnd(BAR, "."),
      percent(point.wrongRatio),
      percent(point.wrongAtMost),
      count(point.savedCalls),
      roughDuration(point.savedMs),
      remark(point),
    ]),
  ]);
}
