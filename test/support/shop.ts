import { installScript } from "../../src/cache/sources/databases/postgres-triggers.js";
import { runScript } from "../../src/storage/database/sql-text.js";
import { operation, result, textIn } from "./messages.js";

export const DAY = 86_400_000;

const QUERIES = {
  Q1: ["select * from products order by prodid", ["shop.products"]],
  Q2: ["select name, type, price from products where prodid = 'P12345'", ["name", "type", "price"]],
  Q3: ["select name, description from products where type = 'Valve' order by prodid", ["name", "type", "description"]],
};

/** A real source with a Products table, and a provider that answers three queries from it. */
export async function openShop(world, table) {
  const { url, sql } = await world.createDatabase("template0");
  await sql
    .unsafe(`
    create table products (prodid text primary key, name text, type text, description text, price numeric);
    insert into products values ('P12345', 'Gate', 'Valve', 'brass', 10), ('P2', 'Elbow', 'Pipe', 'steel', 20)`)
    .simple();
  if (table.watch === "trigger") await runScript(url, installScript([{ table: "products" }]));

  const truth = async (name) => (await sql.unsafe(QUERIES[name][0]).values()).join(";");
  world.provider.answer(async ({ text }) => result(await truth(/<(Q\d)/.exec(text)[1])));
  const operations = Object.fromEntries(
    Object.entries(QUERIES).map(([name, [, reads]]) => [
      name,
      { ttl: "forever", reads: reads.map((read) => (read.includes(".") ? read : `shop.products.${read}`)) },
    ]),
  );
  const settings = (database = url) => ({
    sources: { shop: { database, tables: { products: table } } },
    service: { operations },
  });

  const gateway = async (database) => {
    const made = await world.gateway(settings(database));
    made.checks = () => made.core.sources.status()[0].checks;
    /** The reply's value, and how many checks and fetches it took. */
    made.ask = async (name) => {
      const [checks, fetches] = [made.checks(), world.provider.calls];
      const { text, cache } = await made.call(operation(name));
      return {
        value: textIn(text, "Value"),
        cache,
        checks: made.checks() - checks,
        fetches: world.provider.calls - fetches,
      };
    };
    made.askAll = async () => {
      const fetched = [];
      for (const name of Object.keys(QUERIES)) if ((await made.ask(name)).fetches > 0) fetched.push(name);
      return fetched.join(" ");
    };
    return made;
  };
  return { url, sql, truth, settings, gateway };
}
