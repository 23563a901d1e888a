import { expect } from "vitest";
import { test } from "../support/fixtures.js";
import { freePort } from "../support/http.js";
import { read } from "../support/manual.js";
import { CLI } from "../support/processes.js";

const shop = (database) => ({ shop: { database, tables: { orders: { validFor: "1m" } } } });

async function checkLive(world, settings) {
  world.writeConfig(settings);
  const { code, stdout } = await world.cli("check", "--live", "--json");
  return { code, ...JSON.parse(stdout) };
}

test("it tries every part, makes no SOAP call and leaves the database empty", async ({ world, provider }) => {
  provider.documents["/svc?wsdl"] = read("wsdl/tracking.wsdl");
  const { url, sql } = await world.createDatabase("template0");
  await sql`create table orders (id int primary key)`;
  await sql`create table items (id int primary key)`;
  const sources = { shop: { database: url, tables: { orders: { validFor: "1m" }, items: { watch: "trigger" } } } };
  const { code, errors, warnings, working } = await checkLive(world, { database: url, sources });
  expect(warnings).toContainEqual(expect.stringContaining("sources install"));
  expect({ code, errors }).toEqual({ code: 0, errors: [] });
  const parts = working.map((line) => line.split(":")[0]);
  expect(parts).toEqual(["database", "clock", "queue", "services.tracking", "services.tracking", "sources.shop"]);
  expect(provider.calls).toBe(0);
  expect(await sql`select from pg_namespace where nspname like 'soapcache%'`).toHaveLength(0);
});

test("it names each part that fails, with what to change and no password", async ({ world }) => {
  const closed = `127.0.0.1:${await freePort()}`;
  const settings = {
    database: world.url.replace(/:\w+@/, ":hunter2@"),
    redis: `redis://:hunter2@${closed}`,
    service: { upstream: `http://${closed}/svc` },
    sources: shop(`postgres://ann:hunter2@${closed}/shop`),
  };
  const report = await checkLive(world, settings);
  expect(report).toMatchObject({ code: 1, ok: false, working: [] });
  expect(report.errors).toEqual([
    expect.stringMatching(/^database: .*check the user and password/),
    expect.stringMatching(/^queue: .*check the host and port/),
    expect.stringMatching(/^services.tracking: .*check upstream/),
    expect.stringMatching(/^sources.shop: .*check the host and port/),
  ]);
  expect(JSON.stringify(report)).not.toContain("hunter2");
  expect((await world.cli("check")).code).toBe(0);
});

test("it finds a user who may not write, and a clock that is off", async ({ world, provider }) => {
  provider.documents["/svc?wsdl"] = { body: read("wsdl/tracking.wsdl"), headers: { Date: new Date(0).toUTCString() } };
  const reader = await checkLive(world, { database: `${world.url}?options=-c%20role%3Dpg_read_all_data` });
  expect(reader.errors).toEqual([expect.stringMatching(/may not write to soapcache_private.*connect as its owner/)]);
  expect(reader.warnings).toContainEqual(expect.stringContaining("ahead of the provider's"));

  world.writeConfig();
  const ahead = world.write("ahead.cjs", "const { now } = Date; Date.now = () => now() + 60_000;");
  const { code, stderr } = await world.run(process.execPath, ["-r", ahead, CLI, "check", "--live"]).exited;
  expect([code, stderr]).toEqual([1, expect.stringMatching(/clock is \d+ s ahead of the database's/)]);
});

test("it finds a user who may not create the schema, and probes that fail", async ({ world }) => {
  const { url, sql } = await world.createDatabase("template0");
  await sql`create table orders (id int primary key)`;
  const asStranger = `${url}?options=-c%20role%3Dpg_signal_backend`;
  const typo = { database: url, tables: { orders: { check: "select max(di) from orders" } } };
  const { errors } = await checkLive(world, { database: asStranger, sources: { ...shop(asStranger), typo } });
  expect(errors).toEqual([
    expect.stringMatching(/^database: .*grant this user CREATE/),
    expect.stringMatching(/^sources.shop: the probe of orders fails: permission denied/),
    expect.stringMatching(/^sources.typo: the probe of orders fails: column "di"/),
  ]);
});

test("without --live, settings that cannot be used are found all the same", async ({ world }) => {
  world.writeConfig({ database: `${world.url}?sslmode=required` });
  expect(await world.cli("check")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("sslmode must be one of"),
  });
});

test("the embedded database pays no heed to PG variables", async ({ world }) => {
  world.writeConfig({ database: undefined });
  const env = { ...process.env, PGSSLMODE: "verify-full", PGTARGETSESSIONATTRS: "any", PGOPTIONS: "-c colour=red" };
  const { code, stdout } = await world.run(process.execPath, [CLI, "check", "--live"], { env }).exited;
  expect([code, stdout]).toEqual([0, expect.stringMatching(/ok: database: .*embedded.*ok: queue/s)]);
});
