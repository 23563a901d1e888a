import { runScript } from "../../src/storage/database/sql-text.js";
import { functionsScript, generateFunctions } from "../../src/ways-in/bridge/functions.js";
import { installScript } from "../../src/ways-in/bridge/install.js";
import { TypedService } from "../../src/ways-in/bridge/typed-service.js";
import { freePort } from "./http.js";

/** A gateway with a bridge, and the SQL functions in the test's database. `sql` is one session. */
export async function withSqlFunctions(world, settings) {
  const gateway = await world.gateway({ ...settings, bridge: { listen: `127.0.0.1:${await freePort()}` } });
  const { services } = gateway.core;
  await runScript(world.url, installScript(services.config, services.config.bridge.listen));
  const sql = world.connect(world.url, { max: 1 });
  const json = (value: unknown): string => (typeof value === "string" ? value : JSON.stringify(value));
  return {
    gateway,
    sql,
    /** Arguments and headers are values, or JSON text. */
    invoke: async (operation: string, args: unknown, headers?: unknown) => {
      const given = headers === undefined ? null : json(headers);
      const [row] =
        await sql`select soapcache.invoke('tracking', ${operation}, ${json(args)}::text::jsonb, ${given}::text::jsonb) as result`;
      return row.result;
    },
    generate: async () => {
      const typed = await TypedService.of(services.get("tracking"));
      await runScript(world.url, functionsScript("tracking", generateFunctions("tracking", typed)));
    },
  };
}
