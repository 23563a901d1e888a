import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect } from "vitest";
import { sessionOn, startMariadb } from "../../../bench/support/sources.js";
import { inspectSources } from "../../../src/cache/sources/inspect.js";
import { checkConfig } from "../../../src/config/load.js";
import { test } from "../../support/fixtures.js";
import { freePort } from "../../support/http.js";
import { track } from "../../support/messages.js";
import { EVERYTHING, ORDERS, openOrders } from "../../support/orders.js";
import { PROBE, sourceContract, TRIGGER } from "./contract.js";

const dir = mkdtempSync(join(tmpdir(), "soapcache-mariadb-"));
const [cert, key] = [join(dir, "cert.pem"), join(dir, "key.pem")];
let server = null;

beforeAll(async () => {
  const made = [
    "-keyout",
    key,
    "-out",
    cert,
    "-subj",
    "/CN=db.example.com",
    "-addext",
    "subjectAltName=DNS:db.example.com",
  ];
  execFileSync("openssl", ["req", "-x509", "-newkey", "rsa:2048", "-nodes", ...made], { stdio: "ignore" });
  // The gateway must not take on the server's defaults.
  const defaults = [
    "--transaction-isolation=READ-UNCOMMITTED",
    "--sql-mode=TRADITIONAL,ONLY_FULL_GROUP_BY,ANSI_QUOTES",
  ];
  const flags = ["--loose-innodb-snapshot-isolation=ON", "--innodb-flush-log-at-trx-commit=0", ...defaults];
  server = await startMariadb(dir, await freePort(), `--ssl-cert=${cert}`, `--ssl-key=${key}`, ...flags);
});
afterAll(async () => {
  await server?.stop();
  rmSync(dir, { recursive: true });
});

async function create(world) {
  const name = `test_${randomBytes(6).toString("hex")}`;
  await (await sessionOn(world, server.url))(`create database ${name}`);
  return server.url + name;
}

async function userOf(run, url, grant) {
  const name = new URL(url).pathname.slice(1);
  await run(`create user ${name}@localhost identified by 'p@ss/1'; grant ${grant} on ${name}.* to ${name}@localhost`);
  return Object.assign(new URL(url), { username: name, password: "p@ss/1" }).href;
}

sourceContract({
  create,
  reader: (run, url) => userOf(run, url, "select"),
  ring: "soapcache_ring",
  laxTable:
    "create table orders (id varchar(20) character set latin1 collate latin1_german1_ci primary key, status text, note text)",
  showWrites: "alter table orders add written timestamp(6) default now(6) on update now(6)",
  // The time of a table's last write is kept to the second.
  counted: (change) => `do sleep(1.1); ${change}`,
  begin: (level) => `set innodb_lock_wait_timeout = 2; set transaction isolation level ${level}; begin`,
  runScript: (_world, url, input) =>
    execFileSync("mariadb", ["--no-defaults", "-uroot", "-h127.0.0.1", `-P${new URL(url).port}`], { input }),
});

test("check warns of what the triggers miss", async ({ world }) => {
  const shop = await openOrders(world, await create(world), TRIGGER);
  await shop.install(undefined, await userOf(shop.run, shop.url, "all"));
  expect(await shop.warnings()).toMatch(/miss a TRUNCATE.*PROCESS/);
  expect(await (await shop.warmed()).outdatedBy("update orders set note = 'x' where id = 1")).toBe("Note 1");
  await shop.run("alter table orders engine = MyISAM, add extra int");
  expect(await shop.warnings()).toMatch(/not an InnoDB table.*counts for extra too/s);
});

test.for([
  [
    "a cascade that is newer than the triggers",
    "alter table orders add foreign key (id) references users (id) on delete cascade",
  ],
  ["a table swapped for a copy", "create table copy like orders; rename table orders to old, copy to orders"],
])("after %s, calls go live until they are installed again", async ([, change], { world }) => {
  const schema = `${ORDERS}; create table users (id int primary key) select id from orders`;
  const shop = await openOrders(world, await create(world), TRIGGER, schema);
  const gateway = await shop.warmed();
  await shop.run(change);
  await expect.poll(() => shop.warnings()).toContain("out of date");
  await expect.poll(() => gateway.fetched()).toBe(EVERYTHING);
  await shop.install();
  await expect.poll(() => gateway.fetched()).toBe("");
});

test("a writer may use LOCK TABLES, as a dump does", async ({ world }) => {
  const shop = await openOrders(world, await create(world), TRIGGER);
  const gateway = await shop.warmed();
  const change = "lock tables orders write; update orders set note = 'x' where id = 1; unlock tables";
  expect(await gateway.outdatedBy(change)).toBe("Note 1");
});

test.for(["table soapcache_ring", "table soapcache_heads", "procedure soapcache_append"])(
  "without the %s, writes go on and calls go live",
  async (part, { world }) => {
    const shop = await openOrders(world, await create(world), TRIGGER);
    const gateway = await shop.warmed();
    await shop.run(`drop ${part}; update orders set note = 'x'`);
    await expect.poll(() => gateway.fetched()).toBe(EVERYTHING);
    await shop.install();
    await expect.poll(() => gateway.fetched()).toBe("");
    expect(await gateway.outdatedBy("update orders set note = 'y' where id = 1")).toContain("Note 1");
  },
);

test("a column that is replaced in place outdates every row", async ({ world }) => {
  const gateway = await (await openOrders(world, await create(world), TRIGGER)).warmed();
  // The time of a table's last ALTER is kept to the second.
  const change = "do sleep(1.1); alter table orders drop note, add note varchar(40)";
  expect(await gateway.outdatedBy(change)).toBe(EVERYTHING);
});

test("the privileges that the manual lists are enough to install and uninstall", async ({ world }) => {
  const shop = await openOrders(world, await create(world), TRIGGER);
  world.writeConfig(shop.settings());
  await world.cli("sources", "uninstall");
  const grants = "select, insert, update, trigger, create, create view, create routine, drop";
  const url = await userOf(shop.run, shop.url, grants);
  for (const _time of [1, 2]) await shop.install(undefined, url);
  expect(await (await shop.warmed()).outdatedBy("update orders set note = 'x' where id = 1")).toBe("Note 1");
  expect(await world.cli("sources", "uninstall", "--database", url)).toMatchObject({ code: 0 });
});

test("a user who cannot see the triggers does not take their log away", async ({ world }) => {
  const shop = await openOrders(world, await create(world), TRIGGER);
  world.writeConfig(shop.settings(await userOf(shop.run, shop.url, "select, drop")));
  expect(await world.cli("sources", "uninstall")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("--database"),
  });
  await shop.run("update orders set note = 'x'");
});

test.for([TRIGGER, PROBE])(
  "odd names in another database, and values that text hides, by $watch",
  async ({ watch }, { world }) => {
    const [url, other] = [await create(world), (await create(world)).split("/").at(-1)];
    const run = await sessionOn(world, url);
    const quoted = `${other}.\`a'b\`\` \\ é\``;
    await run(`create table ${quoted} (\`i"d\` int primary key, \`v_old\` float, \`x\\'\` blob) partition by hash (\`i"d\`) partitions 2;
    insert into ${quoted} values (1, 1000000, 'a')`);
    const table = `${other}.a'b\` \\ é`;
    const settings = {
      sources: { db: { database: url, tables: { [table]: { watch, key: 'i"d' } } } },
      operation: { reads: { name: `db.${table}`, row: "//TrackingNumber" } },
    };
    world.writeConfig(settings);
    if (watch === "trigger") expect((await world.cli("sources", "install")).stderr).not.toMatch(/warning|soapcache:/);
    const gateway = await world.gateway(settings);
    const changes = ["v_old = 1000000.0625", "`x\\'` = x'ff'", "`x\\'` = x'fe'"].map(
      (set) => `update ${quoted} set ${set}`,
    );
    for (const change of [...changes, `alter table ${quoted} truncate partition p1`]) {
      const before = await gateway.value(track(1));
      expect(await gateway.value(track(1))).toBe(before);
      await run(change);
      world.clock.advance(61_000);
      await expect.poll(() => gateway.value(track(1)), { message: change }).not.toBe(before);
    }
    expect(await world.cli("sources", "uninstall")).toMatchObject({ code: 0 });
    await run(`insert into ${quoted} values (2, 0, '')`);
  },
);

test("ssl-mode does what it says, a socket works, and no error holds the password", async ({ world }) => {
  const shop = await openOrders(world, await create(world), PROBE);
  const url = await userOf(shop.run, shop.url, "select");
  const warningsAt = async (database) => {
    const config = checkConfig(world.config(shop.settings(database)), world.dir, () => "test");
    return (await inspectSources(config)).warnings.join();
  };
  expect(await warningsAt(`${url.replace(/:\d+\//, ":1/")}?socket=${dir}/mariadb.sock`)).toBe("");
  await shop.run(`alter user ${new URL(url).username}@localhost require ssl`);
  expect(await warningsAt(url)).toContain("Access denied");
  expect(await warningsAt(url)).not.toContain("ss%2F1");
  expect(await warningsAt(`${url}?ssl-mode=REQUIRED`)).toBe("");
  expect(await warningsAt(`${url}?ssl-mode=VERIFY_CA`)).toMatch(/self.signed/);
  expect(await warningsAt(`${url}?ssl-mode=VERIFY_CA&ssl-ca=${cert}`)).toBe("");
  await expect(warningsAt(`${url}?ssl-ca=${cert}`)).rejects.toThrow("needs a host's name");
  expect(await warningsAt(`${url.replace("127.0.0.1", "localhost")}?ssl-ca=${cert}`)).toMatch(/does not match/);
});
