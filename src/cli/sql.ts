import { UserError } from "../base/errors.js";
import { loadConfig } from "../config/load.js";
import type { Config } from "../config/schema.js";
import { type Address, address } from "../config/values.js";
import { createPool } from "../storage/database/database.js";
import { runningUrl } from "../storage/database/embedded/server.js";
import { asTransaction, runScript } from "../storage/database/sql-text.js";
import { DEFAULT_BRIDGE, hasBridge } from "../ways-in/bridge/bridge.js";
import { functionsScript, generateFunctions } from "../ways-in/bridge/functions.js";
import { installScript } from "../ways-in/bridge/install.js";
import { TypedService } from "../ways-in/bridge/typed-service.js";
import { dialable } from "../ways-in/http/listener.js";
import { type CommonOptions, loadOrDefault, note, parseFlag, print, requireService } from "./common.js";
import { withDatabase } from "./database.js";
import { offlineService } from "./offline.js";

interface SqlOptions extends CommonOptions {
  database?: string;
  print?: boolean;
  bridge?: string;
  serverCa?: string;
  grant?: string[];
}

export async function install(options: SqlOptions): Promise<void> {
  const config = loadOrDefault(options);
  const script = await baseScript(config, options);
  if (await apply(config, script, options)) {
    print(
      "Installed soapcache.call, call_many, invoke and invoke_many. To let a role call: GRANT soapcache_caller TO <role>;",
    );
  }
}

export async function functions(name: string, options: SqlOptions): Promise<void> {
  const config = loadConfig(options.config);
  requireService(config, name);
  note(`Reading the WSDL of ${name} ...`);
  const service = offlineService(config, name);
  const typed = await TypedService.of(service).finally(() => service.close());
  const unusable = typed.operations.filter(({ input }) => input.missing);
  const whyNot = unusable.map((operation) => `${operation.name} cannot be called: ${operation.input.missing}`);
  if (unusable.length === typed.operations.length) throw new UserError(whyNot[0]);
  for (const line of whyNot) note(`warning: ${line}`);

  const generated = generateFunctions(name, typed);
  const needed = `soapcache.invoke(text, text, jsonb${generated.some(({ takesHeaders }) => takesHeaders) ? ", jsonb" : ""})`;
  const needsBase = `do $$ begin
  if to_regprocedure('${needed}') is null then raise exception 'run "soapcache sql install" on this database first'; end if;
end $$;`;
  // The cache's own database needs no separate step.
  const own = !options.print && !options.database && (await installedAddress(config)) === undefined;
  const base = own ? await baseScript(config, options) : needsBase;
  if (await apply(config, `${base}\n\n${functionsScript(name, generated)}`, options)) {
    for (const { synopsis } of generated) print(`${name}.${synopsis}`);
  }
}

async function baseScript(config: Config, options: SqlOptions): Promise<string> {
  const isEmbedded = !config.database && !options.database && !options.print && !options.bridge;
  const target = { serverCa: options.serverCa, isEmbedded };
  return installScript(config, await bridgeAddress(config, options), options.grant, target);
}

/** Says whether the script was run, not printed. */
async function apply(config: Config, script: string, options: SqlOptions): Promise<boolean> {
  if (options.print) print(asTransaction(script));
  else if (options.database) await runScript(options.database, script);
  else await withDatabase(config, ({ url }) => runScript(url, script));
  return !options.print;
}

/** The gateway may have had to take another port than the usual one. Its embedded database knows which. */
async function bridgeAddress(config: Config, options: SqlOptions): Promise<Address> {
  if (!hasBridge(config))
    throw new UserError("the bridge is off; set bridge.listen in the config, such as 127.0.0.1:8082");
  const configured = config.bridge.listen?.port ? dialable(config.bridge.listen) : undefined;
  return (
    parseFlag("--bridge", address, options.bridge) ?? configured ?? (await installedAddress(config)) ?? DEFAULT_BRIDGE
  );
}

async function installedAddress(config: Config): Promise<Address | undefined> {
  const url = config.database ?? runningUrl(config.dataDir);
  if (!url) return undefined;
  const sql = createPool(url, "install", { connect_timeout: 2 });
  // No table, or no database: either way, nothing is installed that we could know of.
  const rows = await sql`select address from soapcache_bridge.connection`.catch(() => []);
  await sql.end({ timeout: 0 });
  return address.safeParse(rows[0]?.address).data;
}
