import type { Service } from "../../calls/service.js";
import { runScript } from "../../storage/database/sql-text.js";
import { functionsScript, generateFunctions } from "../../ways-in/bridge/functions.js";
import { TypedService } from "../../ways-in/bridge/typed-service.js";
import type { App } from "../app.js";

const QUERY = "SELECT orderid, tracking.get_tracking_info(trackingid) FROM orders WHERE order_status = 'overdue';";
const ORDERS = `
  create table if not exists orders as
  select * from (values (1, '285982392432', 'overdue'), (2, '1001', 'shipped'), (3, '1003', 'overdue'))
    sample (orderid, trackingid, order_status);`;

/** Calls the provider from SQL, through the same cache. */
export async function queryOrders({ core }: App, print: (line: string) => void): Promise<void> {
  const typed = await TypedService.of(core.services.get("tracking") as Service);
  await runScript(core.database.url, functionsScript("tracking", generateFunctions("tracking", typed)) + ORDERS);
  print(`\nThe provider is back. SQL calls it through the same cache:\n\n  ${QUERY}\n`);
  for (const row of await core.database.sql.unsafe(QUERY).values()) print(`  ${row.join(" | ")}`);
}
