import { resolve } from "node:path";
import { startApp } from "../app/app.js";
import { systemClock } from "../base/clock.js";
import { UserError } from "../base/errors.js";
import { createLog } from "../base/log.js";
import { checkConfig, loadConfig } from "../config/load.js";
import { DEFAULT_SERVICE } from "../config/routes.js";
import type { Config } from "../config/schema.js";
import { type Address, address } from "../config/values.js";
import { type CommonOptions, parseFlag, print, reloadSignal, stopSignal } from "./common.js";

interface ServeOptions extends CommonOptions {
  /** --config was given. */
  hasConfig: boolean;
  listen?: string;
  upstream?: string;
  cache?: string[];
  ttl?: string;
  observe?: boolean;
}

export async function serve(options: ServeOptions): Promise<void> {
  const stopped = stopSignal();
  const config = configOf(options);
  const log = createLog(config.logLevel);
  const onReload = reloadSignal(log);
  const app = await startApp({ config, clock: systemClock, log });
  onReload(() => app.reload(configOf(options)));
  await stopped;
  await app.stop();
  log.info("soapcache has stopped");
}

export async function demo(options: ServeOptions): Promise<void> {
  const stopped = stopSignal();
  const { runDemo } = await import("../app/demo/demo.js");
  const base = options.hasConfig ? loadConfig(options.config) : undefined;
  await runDemo({ base, listen: listenOf(options), print, stopped });
}

function configOf(options: ServeOptions): Config {
  const { upstream, cache = [], ttl = "5m", hasConfig } = options;
  if (upstream && hasConfig) throw new UserError("--upstream and --config do not go together");
  if (!upstream && (options.cache || options.ttl))
    throw new UserError("--cache and --ttl need --upstream; a config file has them under operations");
  if (options.ttl && !options.cache)
    throw new UserError("--ttl needs --cache to name the operations, such as --cache 'Get*'");
  const operations = Object.fromEntries(cache.map((pattern) => [pattern, { ttl }]));
  const config = upstream
    ? checkConfig(
        { services: { [DEFAULT_SERVICE]: { upstream, operations } } },
        resolve(),
        (path) => `--${String(path.at(-1))}`,
      )
    : loadConfig(options.config);
  if (options.observe) for (const service of Object.values(config.services)) service.observe = true;
  return { ...config, listen: listenOf(options) ?? config.listen };
}

function listenOf({ listen }: ServeOptions): Address | undefined {
  return parseFlag("--listen", address, listen);
}
