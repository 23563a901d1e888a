import { resolve } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { packagePath } from "../../base/files.js";
import { createLog } from "../../base/log.js";
import { checkConfig } from "../../config/load.js";
import type { Config } from "../../config/schema.js";
import { adminToken } from "../../config/secrets.js";
import type { Address } from "../../config/values.js";
import { type App, onConfiguredOrFreePort, startApp } from "../app.js";
import { Shutdown } from "../shutdown.js";
import { forgetObserved, showAdvice } from "./advice.js";
import { queryOrders } from "./orders.js";
import { RateProvider } from "./rate-provider.js";
import { TrackingProvider } from "./tracking-provider.js";
import { keepCalling, post, sampleCall } from "./traffic.js";

export interface DemoOptions {
  /** A config whose addresses, database and data directory the demo uses. */
  base: Config | undefined;
  listen: Address | undefined;
  print(line: string): void;
  stopped: Promise<void>;
}

const PARCEL = "285982392432";
const PAST_THE_TTL_MS = 6 * 60_000;

/** A real provider behind a real gateway. It shows each outcome once, then stays up until `stopped`. */
export async function runDemo({ base, listen, print, stopped }: DemoOptions): Promise<void> {
  const log = createLog("error", process.stderr);
  const shutdown = new Shutdown(log);
  await shutdown.guard(async () => {
    const time = { ahead: 0 };
    const clock = { now: (): number => Date.now() + time.ahead };
    const provider = new TrackingProvider();
    await provider.start();
    shutdown.onStop(() => provider.stop());
    const rates = new RateProvider(clock);
    await rates.start();
    shutdown.onStop(() => rates.stop());

    const own = configFor(provider.url, rates.url);
    const config = {
      ...(base ?? own),
      services: own.services,
      workers: 1,
      sources: {},
      tls: undefined,
      publicUrl: undefined,
    };
    print("Starting PostgreSQL, a gateway and a parcel-tracking provider that takes 200 ms a call ...\n");
    const app = await onConfiguredOrFreePort(listen ?? base?.listen, own.listen, (address) =>
      startApp({ config: { ...config, listen: address }, clock, log }),
    );
    shutdown.onStop(() => app.stop());
    shutdown.onStop(() => forgetObserved(app, [provider.url, rates.url]));
    await provider.serve(app.url);
    shutdown.onStop(() => provider.stopCallbacks());

    await tour(app, provider, time, print);
    if (app.core.database.owned) await queryOrders(app, print);
    await showAdvice(app, time, print);
    print(`\nThe gateway is still running. Try it; the second call is a hit:\n\n  ${curlLine(app, "1042")}\n`);
    print(`  Dashboard  ${app.adminUrl}/?token=${encodeURIComponent(adminToken(config))}`);
    print(`  WSDL       ${app.url}/tracking?wsdl`);
    print('  SQL        psql "$(npx soapcache db-url)"');
    print("\nA few calls a second keep the dashboard busy. Press Ctrl-C to stop.");
    shutdown.onStop(keepCalling(app.url).stop);
    await stopped;
  });
  await shutdown.stop();
}

function configFor(upstream: string, rates: string): Config {
  const operations = { GetTrackingInfo: { ttl: "5m", messageKey: "//TrackingNumber/text()", verify: 0.05 } };
  const tracking = { upstream, wsdl: packagePath("wsdl/tracking.wsdl"), subscribe: true, observe: true, operations };
  return checkConfig({ services: { tracking, rates: { upstream: rates, observe: true } } }, resolve(), () => "demo");
}

async function tour(
  app: App,
  provider: TrackingProvider,
  time: { ahead: number },
  print: DemoOptions["print"],
): Promise<void> {
  const show = async (what: string): Promise<void> => {
    const { outcome, ms, status, cacheStatus } = await track(app, PARCEL);
    print(
      `  ${what.padEnd(22)}${outcome.padEnd(7)}${ms.toFixed(1).padStart(7)} ms  ${status.padEnd(12)}${cacheStatus}`,
    );
  };
  await app.core.cache.invalidations.invalidate([{ service: "tracking" }]);
  await fetch(`${app.url}/tracking?wsdl`).then((response) => response.text());
  await show("first call");
  await show("same call");
  // A check of that hit could bring the invalidation a second time, and keep the next reply from being stored.
  await app.core.calls.verifier.flush();

  const { epoch } = app.core.cache.follower;
  await provider.setStatus(PARCEL, "delivered");
  for (let waited = 0; app.core.cache.follower.epoch === epoch && waited < 5000; waited += 10) await delay(10);
  print("\nThe parcel is delivered, and the provider sends an invalidation.");
  await show("after invalidation");

  await provider.stop();
  print("\nProvider stopped. The demo moves the gateway's clock past the 5m ttl for one call.");
  time.ahead = PAST_THE_TTL_MS;
  await show("provider stopped");
  time.ahead = 0;
  await provider.start();
}

function requestFor(parcel: string): ReturnType<typeof sampleCall> {
  return sampleCall("GetTrackingInfo", `<TrackingNumber>${parcel}</TrackingNumber>`);
}

async function track(
  { url }: App,
  parcel: string,
): Promise<{ outcome: string; ms: number; status: string; cacheStatus: string }> {
  const started = performance.now();
  const response = await post(url, requestFor(parcel));
  const status = /Status>([^<]*)</.exec(await response.text())?.[1] ?? `HTTP ${response.status}`;
  const cacheStatus = response.headers.get("cache-status") ?? "";
  const outcome = cacheStatus.includes("detail=stale") ? "stale" : cacheStatus.includes("; hit") ? "hit" : "miss";
  return { outcome, ms: performance.now() - started, status, cacheStatus };
}

function curlLine({ url }: App, parcel: string): string {
  const { action, body } = requestFor(parcel);
  return `curl -i ${url}/tracking -H 'Content-Type: text/xml' -H 'SOAPAction: ${action}' -d '${body}'`;
}
