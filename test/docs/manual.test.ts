import { chmodSync, existsSync, mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import Ajv from "ajv";
import { expect } from "vitest";
import { parse } from "yaml";
import { buildProgram } from "../../src/cli/program.js";
import { parseConfig } from "../../src/config/load.js";
import { bookList, search } from "../support/books.js";
import { HOUR, MINUTE, TOKEN, test } from "../support/fixtures.js";
import { freePort, post } from "../support/http.js";
import { blocks, read } from "../support/manual.js";
import { envelope, responseCache } from "../support/messages.js";
import { CLI } from "../support/processes.js";
import { has, ROOT } from "../support/tools.js";

const PAGES = [
  "README.md",
  ...readdirSync(join(ROOT, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const commandsIn = (page) =>
  blocks(page, "sh").flatMap((block) => block.match(/^(npx soapcache|soapcache|curl) .*/gm) ?? []);

const anchorsIn = (page) =>
  read(page)
    .match(/(?<=^#+ ).*/gm)
    .map((heading) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );

const tracking = (name, content, header) =>
  envelope(`<${name} xmlns="http://example.com/tracking/">${content}</${name}>`, { header });
const parcel = (number) => tracking("GetTrackingInfo", `<TrackingNumber>${number}</TrackingNumber>`);
const status = (text, header) =>
  tracking(
    "GetTrackingInfoResponse",
    `<GetTrackingInfoResult><Status>${text}</Status></GetTrackingInfoResult>`,
    header,
  );

test
  .skipIf(!has("curl", "--version"))
  .for(PAGES.filter((page) => commandsIn(page).length + blocks(page, "js").length > 0))(
  "the commands, scripts and calls in %s run",
  { timeout: 120_000 },
  async (page, { world, provider }) => {
    provider.documents["/svc?wsdl"] = read("wsdl/tracking.wsdl");
    provider.answer(status("lost"));
    const shop = await world.createDatabase("template0");
    await shop.sql`create table products (id int primary key, name text, price numeric)`;
    await shop.sql`create table orders as select 1 as orderid, '42' as trackingid, 'overdue' as order_status`;
    const [admin, bridge] = [await freePort(), await freePort()];
    const local = (text) =>
      text.replaceAll("https://provider.example.com/Tracking.svc", provider.url).replaceAll(":8081", `:${admin}`);
    const own = world.config({ admin: { listen: admin }, bridge: { listen: bridge } });
    world.write("soapcache.yaml", JSON.stringify({ ...own, ...parse(local(blocks(page, "yaml")[0] ?? "{}")) }));
    world.write("request.xml", page.includes("containment") ? search({ genre: "sf" }) : parcel(42));
    chmodSync(world.write("soapcache", `#!/bin/sh\nexec "${process.execPath}" "${CLI}" "$@"\n`), 0o755);
    mkdirSync(join(world.dir, "node_modules"));
    symlinkSync(ROOT, join(world.dir, "node_modules/soapcache"));
    const env = {
      ...process.env,
      PATH: `${world.dir}:${process.env.PATH}`,
      SHOP_URL: shop.url,
      DATABASE_URL: world.url,
    };

    for (const script of blocks(page, "js")) {
      expect(await world.run(process.execPath, [world.write("script.mjs", script)], { env }).exited).toMatchObject({
        code: 0,
      });
    }
    if (/monitoring|sql/.test(page)) await world.serve();
    for (const line of commandsIn(page)) {
      const command = local(line)
        .replace(/^npx /, "")
        .replace(/ serve\b/, " serve --listen 0");
      const running = world.run("sh", ["-c", `exec ${command}`], { env });
      if (/ (serve|run)\b/.test(command)) await running.printed(/is ready/).then(() => running.kill());
      const { code, stderr } = await running.exited;
      expect(code, `${line}\n${stderr}`).toBe(0);
    }
    for (const query of page.endsWith("sql.md") ? blocks(page, "sql") : []) {
      expect(JSON.stringify(await shop.sql.unsafe(query).values()), query).toContain("lost");
    }
  },
);

test("every config in the manual loads and fits the JSON Schema, which is up to date and refuses a typo", async ({
  world,
}) => {
  expect(await world.run(process.execPath, ["scripts/schema.js", "--check"], { cwd: ROOT }).exited).toMatchObject({
    code: 0,
    stderr: "",
  });
  const fits = new Ajv({ allowUnionTypes: true }).compile(JSON.parse(read("soapcache.schema.json")));
  const configs = PAGES.flatMap((page) => blocks(page, "yaml"));
  expect(configs.length).toBeGreaterThan(4);
  for (const text of configs) {
    parseConfig(text, { file: "manual", environment: { DATABASE_URL: "postgres://a", SHOP_URL: "postgres://a" } });
    expect(fits(parse(text)), JSON.stringify(fits.errors)).toBe(true);
  }
  expect(fits({ services: { s: { upstream: "http://a", operations: { Get: { tll: "5m" } } } } })).toBe(false);
});

test("the history's queries give the right answers", async ({ world, gateway, provider }) => {
  const [{ noon }] = await world.sql`select (current_date - 1 + time '12:00')::timestamptz as noon`;
  world.clock.advance(noon - Date.now() - 2 * MINUTE);
  for (const text of ["packed", "shipped"]) {
    provider.answer(status(text));
    for (let call = 0; call < 3; call++) await gateway.call(parcel(42));
    await gateway.settle();
    world.clock.advance(6 * MINUTE);
  }
  const [overTime, atNoon, ttls, saved] = blocks("docs/history.md", "sql");
  const ask = async (query) => [...(await world.sql.unsafe(query))];
  expect(await ask(overTime)).toMatchObject([{ status: "packed" }, { status: "shipped", valid_to: null }]);
  expect(await ask(atNoon)).toEqual([{ message_key: "42", status: "packed" }]);
  expect(await ask(ttls)).toMatchObject([{ verdict: "too long" }]);
  expect(await ask(saved)).toMatchObject([{ calls: "6", saved: "4" }]);

  await world.cli("erase", "tracking", "--key", "42", "--config", world.writeConfig());
  for (let call = 0; call < 2; call++, world.clock.advance(HOUR)) await gateway.call(parcel(7)).then(gateway.settle);
  expect(await ask(ttls)).toMatchObject([{ verdict: "too short" }]);
});

test("the protocol's messages work as printed", async ({ world, provider }) => {
  const [rule, message, piggyback] = blocks("docs/provider-protocol.md", "xml");
  const gateway = await world.gateway({ service: { operations: {} } });
  const isCached = async () => (await gateway.call(parcel(42))).cache.includes("hit");
  provider.answer(({ text }) => status("lost", text.includes("SetStatus") ? piggyback : rule));
  expect([await isCached(), await isCached()]).toEqual([false, true]);
  await post(`${gateway.url}/_soapcache/invalidate/tracking?token=${TOKEN}`, message);
  expect([await isCached(), await isCached()]).toEqual([false, true]);
  await gateway.call(tracking("SetStatus", ""));
  expect(await isCached()).toBe(false);

  provider.answer(
    bookList([], { header: responseCache({ messageKey: "", more: blocks("docs/containment.md", "xml")[0] }) }),
  );
  await gateway.call(search());
  expect((await gateway.call(search({ genre: "sf" }))).cache).toContain("derived");
});

test("links lead somewhere, the README lists every page, and every command's help has an example", () => {
  for (const page of PAGES) {
    for (const [, file, anchor] of read(page).matchAll(/\]\(([^)#]+)(?:#([^)]+))?\)/g)) {
      const target = join(dirname(page), file);
      expect(existsSync(join(ROOT, target)), `${page}: ${file}`).toBe(true);
      if (anchor) expect(anchorsIn(target), page).toContain(anchor);
    }
    if (page !== "README.md") expect(read("README.md")).toContain(`(${page})`);
  }
  const check = (command) => {
    let help = "";
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help).toContain("Example:\n  soapcache ");
    command.commands.forEach(check);
  };
  check(buildProgram());
});

test("the layer check objects to an import that points up, and to a circle through a type", async ({ world }) => {
  for (const folder of ["storage", "cli"]) mkdirSync(join(world.dir, folder));
  world.write("storage/a.ts", 'import { b } from "../cli/b.js";');
  world.write("cli/b.ts", 'import type { A } from "../storage/a.js";');
  expect(await world.run(process.execPath, ["scripts/layers.js", world.dir], { cwd: ROOT }).exited).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/storage\/a.ts imports cli\/b.ts.*a circle/s),
  });
});
