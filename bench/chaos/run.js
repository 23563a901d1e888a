// npm run chaos. docs/faults.md says what it does and what it checks.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { parseArgs } from "node:util";
import { Lab, residentMb, until } from "../support/lab.js";
import { seeded } from "../support/random.js";
import { Model } from "./model.js";
import { IN_FLIGHT_MB, MEMORY_MB, startSystem } from "./system.js";
import { GATEWAYS, KEYS, Traffic, USERS } from "./traffic.js";

const text = (usual) => ({ type: "string", default: usual });
const { values: options } = parseArgs({
  options: {
    seed: text("1"),
    rounds: text("3"),
    seconds: text("3"),
    "max-wait": text("250"),
    "break-guard": { type: "boolean" },
  },
});
const MOST_MB = MEMORY_MB + IN_FLIGHT_MB + 250;
/** On each gateway. Enough for both kinds of invalidation, by request and on a reply. */
const FORCED_RACES = 10;

/** Callers who send a megabyte and leave, and callers who stop reading a large hit. Each fault ends with them gone. */
function callerFaults(traffic, manner) {
  let sockets = [];
  let sending = null;
  const leave = () => {
    clearInterval(sending);
    for (const socket of sockets.splice(0)) socket.destroy();
  };
  const sendAndLeave = () => {
    const socket = traffic.sendUnread("gateway A", randomUUID(), `<p>${"x".repeat(2 ** 20)}</p>`);
    setTimeout(() => socket.destroy(), 100);
  };
  return [
    {
      part: "provider",
      name: "a hanging provider, and callers who leave",
      begin: async () => {
        await manner("hanging");
        sending = setInterval(sendAndLeave, 25);
      },
      end: () => Promise.resolve(leave()).then(() => manner("good")),
    },
    {
      name: "80 stalled readers",
      begin: async () => {
        const key = `large${randomUUID()}`;
        sockets = [traffic.sendUnread("gateway A", key)];
        await once(sockets[0], "readable");
        for (let reader = 1; reader < 80; reader++) sockets.push(traffic.sendUnread("gateway A", key));
      },
      end: leave,
    },
  ];
}

function faultsOf({ parts, link, postgres }, traffic, model) {
  const manner = (name) => fetch(`${parts.provider.child.url}/${name}`, { method: "PUT" });
  const processFaults = ["provider", "PostgreSQL", "Redis", "manager 1", "both managers", "gateway A"].flatMap(
    (part) => {
      const { signal, restart } = parts[part];
      const common = { part, isStore: !/provider|gateway/.test(part) };
      return [
        { ...common, name: `kill ${part}`, destroys: part, begin: () => signal("SIGKILL"), end: restart },
        { ...common, name: `freeze ${part}`, begin: () => signal("SIGSTOP"), end: () => signal("SIGCONT") },
      ];
    },
  );
  return [
    ...processFaults,
    {
      name: "cut LISTEN silently",
      isStore: true,
      begin: () => link.silence(/listen "?soapcache/i),
      end: () => undefined,
    },
    ...["cut-off", "endless", "slow", "HTML"].map((name) => ({
      part: "provider",
      name: `${name} replies`,
      begin: () => manner(name),
      end: () => manner("good"),
    })),
    {
      part: "provider",
      name: "throttling replies",
      begin: () => manner("throttling"),
      end: async () => model.throttled.push(Number(await (await manner("good")).text())),
    },
    ...callerFaults(traffic, manner),
    {
      part: "PostgreSQL",
      name: "silence every connection",
      isStore: true,
      begin: () => postgres.links.map((one) => one.silence()),
      end: () => undefined,
    },
    {
      part: "PostgreSQL",
      name: "promote a standby that lags",
      isStore: true,
      destroys: "replies on their way",
      prepare: () => postgres.startStandby(),
      begin: () => postgres.cutReplication(),
      end: () => postgres.failOver(),
    },
  ];
}

/** A new reply gets from each gateway through the queue into the table, and is then a hit on the other. */
async function recovered({ postgres: { sql } }, traffic) {
  const isShared = async ([first, second]) => {
    const key = randomUUID();
    await traffic.read(first, key, USERS[0]);
    await until(
      () =>
        sql`select from soapcache.current_cache where message_key = ${key}`.then(
          (rows) => rows.length,
          () => 0,
        ),
      2,
    ).catch(() => undefined);
    return (await traffic.read(second, key, USERS[0])).cache?.includes("; hit");
  };
  await Promise.all([GATEWAYS, GATEWAYS.toReversed()].map((order) => until(() => isShared(order), 40)));
}

/** No version that a caller was given may be missing, unless a counted drop explains it. */
async function judgeHistory({ parts, postgres }, model) {
  let dropped = 0;
  for (const name of GATEWAYS) {
    await parts[name].child.settle();
    dropped += (await parts[name].child.health()).history.dropped;
  }
  const rows = await postgres.sql`
    select distinct substring(response::text from '<Result>([^<]*)') from soapcache.historical_cache`.values();
  const { given, destroyed, missing } = model.missingFrom(new Set(rows.flat()));
  console.log(
    `Of ${given} versions given, ${destroyed} went with a killed gateway or a lost primary, ${missing.length} more are missing, and ${dropped} records were dropped.`,
  );
  return missing.length > dropped ? missing.map((call) => ["a version is missing from the history", call]) : [];
}

async function run(lab) {
  const random = seeded(Number(options.seed));
  const system = await startSystem(lab, { breakGuard: options["break-guard"] });
  const model = new Model();
  const traffic = new Traffic(system.parts, model, random);
  await recovered(system, traffic);
  for (const gateway of GATEWAYS) for (let race = 0; race < FORCED_RACES; race++) await traffic.overtake(gateway);
  const calling = traffic.run();
  let peakMb = 0;
  const sampling = setInterval(() => {
    for (const name of GATEWAYS) peakMb = Math.max(peakMb, residentMb(system.parts[name].child) || 0);
  }, 100);

  await delay(2000 * options.seconds);
  for (let round = 0; round < Math.min(Number(options.rounds), 100); round++) {
    for (const fault of faultsOf(system, traffic, model)) {
      await fault.prepare?.();
      const window = { ...fault, from: performance.now(), to: Infinity };
      model.faults.push(window);
      await fault.begin();
      await delay(1000 * options.seconds * (0.75 + random() / 2));
      await fault.end();
      const ended = performance.now();
      if (!fault.isStore) window.to = ended + 100;
      await recovered(system, traffic);
      window.to = Math.min(window.to, performance.now());
      console.log(`${fault.name}: recovered in ${((performance.now() - ended) / 1000).toFixed(1)} s`);
      await delay(300);
    }
  }
  traffic.running = false;
  await calling;
  clearInterval(sampling);
  // No invalidation may have been lost on the way.
  await delay(1000);
  for (const gateway of GATEWAYS)
    for (const key of KEYS) for (const user of USERS) await traffic.read(gateway, key, user);

  await delay(500);
  const violations = [...model.judge(Number(options["max-wait"])), ...(await judgeHistory(system, model))];
  const derived = model.calls.filter(({ cache }) => cache?.includes("derived")).length;
  if (derived === 0) violations.push(["no reply was derived", {}]);
  const arrivals = readFileSync(system.changesFile, "utf8").trim().split("\n");
  const hits = model.calls.filter(({ cache }) => cache?.includes("; hit")).length;
  if (new Set(arrivals).size < arrivals.length) violations.push(["an uncached call was sent twice", {}]);
  // Each second, each user may find out anew on each gateway, with the few calls that are under way together.
  const mostThrottled = 3 * GATEWAYS.length * USERS.length * (1.25 * options.seconds + 1);
  if (model.throttled.some((reads) => reads > mostThrottled))
    violations.push(["Retry-After was not heeded", model.throttled]);
  if (peakMb > MOST_MB) violations.push([`a gateway grew past ${MOST_MB} MB`, { peakMb }]);
  if (hits < model.calls.length / 5) violations.push(["too few hits to show anything", { hits }]);
  console.log(
    `${model.calls.length} calls, ${hits} hits, ${derived} derived, ${[...model.changes.values()].flat().length} changes, ${model.faults.length} faults.`,
  );
  if (model.throttled.length > 0)
    console.log(`Reads that reached a throttling provider: ${model.throttled.join(", ")}.`);
  console.log(
    `The longest call with a store or the queue down: ${model.longestWait().toFixed(0)} ms. Peak memory: ${peakMb.toFixed(0)} MB.`,
  );
  return violations;
}

const lab = new Lab();
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => lab.close().finally(() => process.exit(2)));
const violations = await run(lab).finally(() => lab.close());
for (const what of new Set(violations.map(([problem]) => problem))) {
  const cases = violations.filter(([problem]) => problem === what);
  console.log(`VIOLATION, ${cases.length} times: ${what}. The first: ${JSON.stringify(cases[0][1])}`);
}
if (violations.length === 0) console.log("No violations.");
process.exit(violations.length === 0 ? 0 : 1);
