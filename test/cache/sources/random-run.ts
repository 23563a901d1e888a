import { setTimeout as delay } from "node:timers/promises";
import { expect } from "vitest";
import { seeded } from "../../../bench/support/random.js";
import { sessionOn } from "../../../bench/support/sources.js";
import { textIn } from "../../support/messages.js";
import { openOrders, requestFor } from "../../support/orders.js";

const SEED = Number(process.env.SEED ?? 1);
const RUN_MS = Number(process.env.RUN_MS ?? 5000);
const PROMISE_MS = 1000;
const WRITERS = 3;
const IDS = Array.from({ length: 60 }, (_, n) => n + 1);
const SCHEMA = `create table orders (id int primary key, status varchar(40), note varchar(40));
  insert into orders values ${IDS.map((id) => `(${id}, 's${id}', 'n${id}')`)}`;

/** Each state of each row, with the time until which a reader could have seen it. */
class Model {
  states = new Map(IDS.map((id) => [id, [{ row: { Status: `s${id}`, Note: `n${id}` }, until: Infinity }]]));

  async commit(rows, commit) {
    const ended = [...rows.keys()].map((id) => this.states.get(id).at(-1));
    for (const [id, row] of rows) this.states.get(id).push({ row, until: Infinity });
    await commit();
    for (const state of ended) state.until = performance.now();
  }

  allowed(name, id, since) {
    return this.states.get(id).flatMap(({ row, until }) => (until >= since ? (row?.[name] ?? "") : []));
  }
}

/** One transaction on the writer's own rows, so that none waits for another. */
async function transact(run, { own, random, model, movesRows, counts }) {
  const rows = new Map();
  const rowOf = (id) => (rows.has(id) ? rows.get(id) : model.states.get(id).at(-1).row);
  await run("begin");
  for (let left = 1 + random.below(3); left > 0; left--) {
    const [id, other, value, dice] = [random.pick(own), random.pick(own), `v${++counts.statements}`, random()];
    if (!rowOf(id)) {
      await run(`insert into orders values (${id}, '${value}', '${value}')`);
      rows.set(id, { Status: value, Note: value });
    } else if (movesRows && dice < 0.4 && !rowOf(other)) {
      await run(`update orders set id = ${other} where id = ${id}`);
      rows.set(other, rowOf(id)).set(id, undefined);
    } else if (movesRows && dice < 0.2) {
      await run(`delete from orders where id = ${id}`);
      rows.set(id, undefined);
    } else {
      const column = random.pick(["Status", "Note"]);
      await run(`update orders set ${column} = '${value}' where id = ${id}`);
      rows.set(id, { ...rowOf(id), [column]: value });
    }
  }
  if (++counts.transactions % 15 === 5) await delay(1200);
  if (random() < 0.25) await run("rollback");
  else await model.commit(rows, () => run("commit"));
}

/** Readers on two gateways, which restart, beside writers that roll back and take their time. SEED and RUN_MS vary it. */
export async function randomRun(world, url, table) {
  const isProbe = table.watch === "probe";
  const shop = await openOrders(world, url, isProbe ? { ...table, validFor: "500ms" } : table, SCHEMA);
  const gateways = [await shop.gateway(), await shop.gateway()];
  const model = new Model();
  const counts = { statements: 0, transactions: 0, hits: 0, restarts: 0 };
  const outdated = [];
  const endsAt = performance.now() + RUN_MS;

  const ask = async (gateway, name, id, spelling = id) => {
    const since = performance.now() - PROMISE_MS;
    const { text, cache } = await gateway.call(requestFor(`${name} ${spelling}`));
    if (cache.includes("; hit")) counts.hits++;
    const [value, allowed] = [textIn(text, "Value"), model.allowed(name, id, since)];
    if (!allowed.includes(value)) outdated.push({ name, id, value, allowed, cache });
  };
  const write = async (writer) => {
    const [run, random] = [await sessionOn(world, url), seeded(100 * SEED + writer)];
    const own = IDS.filter((id) => id % WRITERS === writer);
    while (performance.now() < endsAt) {
      // A probe cannot see every row that comes and goes.
      await transact(run, { own, random, model, movesRows: !isProbe, counts });
      await delay(random.below(150));
    }
  };
  const read = async (at) => {
    const random = seeded(100 * SEED + 50 + at);
    for (let restartAt = performance.now() + 1000 + 1000 * at; performance.now() < endsAt; ) {
      const id = random.pick(IDS);
      await ask(gateways[at], random.pick(["Status", "Note"]), id, random() < 0.1 ? `00${id}` : id);
      if (performance.now() < restartAt) continue;
      await gateways[at].stop();
      await delay(random.below(400));
      gateways[at] = await shop.gateway();
      counts.restarts++;
      restartAt = performance.now() + 1500 + random.below(1000);
    }
  };
  await Promise.all([...Array.from({ length: WRITERS }, (_, writer) => write(writer)), read(0), read(1)]);

  await delay(PROMISE_MS);
  for (const id of IDS) {
    for (const gateway of gateways) for (const name of ["Status", "Note"]) await ask(gateway, name, id);
  }
  expect(outdated).toEqual([]);
  expect(counts.hits).toBeGreaterThan(50);
  expect(counts.transactions).toBeGreaterThan(5);
  expect(counts.restarts).toBeGreaterThan(1);
}
