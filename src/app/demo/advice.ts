import { stringify } from "yaml";
import { advise, DEFAULT_MAX_WRONG } from "../../advice/advisor.js";
import { count, wrapped } from "../../advice/words.js";
import { ObservationTable } from "../../storage/database/observations.js";
import type { App } from "../app.js";
import { post, rateCall } from "./traffic.js";

const [CALLS, AT_ONCE, SPAN_MS] = [2400, 24, 3 * 3_600_000];

/** Sends some hours of calls to an operation that the config does not name, and shows what the gateway makes of them. */
export async function showAdvice(
  { url, core }: App,
  time: { ahead: number },
  print: (line: string) => void,
): Promise<void> {
  print(`\nA second service is only observed. The demo plays ${count(CALLS, "call")} of three hours to it ...`);
  let sent = 0;
  const caller = async (): Promise<void> => {
    while (sent < CALLS) {
      time.ahead = SPAN_MS * (sent++ / CALLS - 1);
      await (await post(url, rateCall(), {}, "rates")).text();
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, caller));
  time.ahead = 0;
  await core.calls.observer.flush();

  const request = { config: core.services.config, service: "rates", maxWrong: DEFAULT_MAX_WRONG, now: Date.now() };
  const { operations } = await advise(new ObservationTable(core.database.sql), request);
  const advice = operations.find(({ operation }) => operation === "GetRate");
  if (!advice) return;
  print(`\n${wrapped(advice.summary, "  ")}`);
  if (advice.verdict === "cache")
    print(`\n${stringify({ GetRate: advice.settings }).trimEnd().replace(/^/gm, "    ")}`);
  print('\n"npx soapcache advise" and the dashboard show the evidence.');
}

/** The user's own gateway may come to use this database, and `advise` must not offer it the demo's services. */
export async function forgetObserved({ core }: App, upstreams: readonly string[]): Promise<void> {
  await core.calls.observer.stop();
  await new ObservationTable(core.database.sql).forget(upstreams);
}
