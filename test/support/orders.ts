import { expect } from "vitest";
import { sessionOn } from "../../bench/support/sources.js";
import { triggeredTables } from "../../src/cache/sources/databases/database.js";
import { openSource } from "../../src/cache/sources/databases/open.js";
import { inspectSources } from "../../src/cache/sources/inspect.js";
import { checkConfig } from "../../src/config/load.js";
import { operation, result, textIn } from "./messages.js";

const byRow = (name) => ({ name, row: "//OrderId" });
export const OPERATIONS = {
  Status: { ttl: "forever", reads: [byRow("shop.orders.status")] },
  Note: { ttl: "forever", reads: [byRow("shop.orders.note")] },
  All: { ttl: "forever", reads: ["shop.orders.status"] },
  SetStatus: { writes: [byRow("shop.orders.status")] },
};

/** "Status 7" is the request for that order's status. */
export function requestFor(question) {
  const [name, id] = question.split(/ (.*)/s);
  return operation(name, id === undefined ? "" : `<OrderId>${id}</OrderId>`);
}

/** Those of the questions that reach the provider. */
export async function fetchedOf(gateway, provider, questions) {
  // An invalidation that is read back from the log late would drop an entry a second time.
  await gateway.core.cache.follower.catchUp();
  const fetched = [];
  for (const question of questions) {
    const before = provider.calls;
    await gateway.call(requestFor(question));
    if (provider.calls > before) fetched.push(question);
  }
  return fetched.join(", ");
}

export const ORDERS = `create table orders (id int primary key, status varchar(40), note varchar(40));
  insert into orders values (1, 'new', 'a'), (2, 'new', 'b'), (7, 'new', 'c')`;
export const QUESTIONS = ["Status 1", "Note 1", "Status 2", "Status 9", "All"];
export const EVERYTHING = QUESTIONS.join(", ");

/** An orders table in the database at `url`, and a provider that answers from it. */
export async function openOrders(world, url, table, schema = ORDERS) {
  const [run, read] = [await sessionOn(world, url), await sessionOn(world, url)];
  await run(schema);
  const truth = async (question) => {
    const [name, id] = question.split(/ (.*)/s);
    const where = id === undefined ? "" : `where id = '${id}'`;
    return (await read(`select ${name === "Note" ? "note" : "status"} from orders ${where} order by id`)).join(";");
  };
  world.provider.answer(async ({ text }) => {
    const question = [/<(\w+) xmlns="http:..fedex/.exec(text)[1], textIn(text, "OrderId") ?? []].flat().join(" ");
    return result(await truth(question).catch(() => "error"));
  });

  const settings = (database = url) => ({
    sources: { shop: { database, tables: { orders: table } } },
    service: { operations: OPERATIONS },
  });
  const config = (database) => checkConfig(world.config(settings(database)), world.dir, () => "test");
  const install = async (tables = triggeredTables(config().sources.shop), as = url) => {
    const database = openSource({ url: as, timeout: 20_000, connections: 1 });
    await (await database.installScript(tables)).run().finally(() => database.close());
  };
  if (table.watch === "trigger") await install();

  const gateway = async (database, questions = QUESTIONS) => {
    const made = await world.gateway(settings(database));
    made.fetched = () => fetchedOf(made, world.provider, questions);
    /** Makes a change, lets the watch see it, and gives the questions that it outdated. */
    made.outdatedBy = async (change) => {
      const { epoch } = made.core.cache.follower;
      await (typeof change === "string" ? run(change) : change());
      if (table.watch === "probe") world.clock.advance(61_000);
      else await expect.poll(() => made.core.cache.follower.epoch).toBeGreaterThan(epoch);
      const fetched = await made.fetched();
      for (const question of questions) {
        expect(await made.value(requestFor(question)), question).toBe(await truth(question).catch(() => "error"));
      }
      return fetched;
    };
    return made;
  };
  const warmed = async (database, questions = QUESTIONS) => {
    const made = await gateway(database, questions);
    expect([await made.fetched(), await made.fetched()]).toEqual([questions.join(", "), ""]);
    return made;
  };
  const warnings = async (database) => (await inspectSources(config(database))).warnings.join("\n");
  return { url, run, truth, settings, install, gateway, warmed, warnings };
}
