import { expect } from "vitest";
import { test } from "../../support/fixtures.js";
import { envelope } from "../../support/messages.js";
import { withSqlFunctions } from "../../support/sql.js";
import { element, get, sequence, wsdlOf } from "../../support/wsdls.js";

async function generated(world, fields: string): ReturnType<typeof withSqlFunctions> {
  const wsdl = world.write("a.wsdl", wsdlOf({ schema: get(sequence(fields)) }));
  const functions = await withSqlFunctions(world, { service: { wsdl, operations: {} } });
  await functions.generate();
  return functions;
}

test("a date is read whatever its zone", async ({ world, provider }) => {
  const { sql } = await generated(world, element("day", "xs:date"));
  for (const zone of ["", "Z", "+05:30", "-05:00"]) {
    provider.answer(() => envelope(`<Get><day>2026-01-31${zone}</day></Get>`));
    expect(await sql`select tracking.get('2026-01-01')::text as day`, zone).toEqual([{ day: "2026-01-31" }]);
  }
});

test("a function whose signature changes keeps its privileges", async ({ world }) => {
  const { sql } = await generated(world, element("a"));
  await sql`revoke execute on function tracking.get from public`;
  await sql`grant execute on function tracking.get to pg_monitor with grant option`;
  const privileges = async (): Promise<unknown[]> => [
    ...(await sql`select proname, proacl::text from pg_proc where pronamespace = 'tracking'::regnamespace order by 1`),
  ];
  const before = await privileges();

  await generated(world, element("a") + element("b"));
  expect(await privileges()).toEqual(before);
});
