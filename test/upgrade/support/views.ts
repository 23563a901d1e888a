import { expect } from "vitest";
import { eventually } from "./eventually.js";

/** Every public view, by name, with each row as an object. */
export async function readViews(sql) {
  const names = await sql`select viewname from pg_views where schemaname = 'soapcache'`.values();
  const views = {};
  for (const name of [...names.flat(), "as_of('infinity')"]) {
    const rows = await sql.unsafe(`select to_jsonb(v) from soapcache.${name} v`).values();
    views[name] = rows.flat();
  }
  return views;
}

/** A later version may add views and columns. It may not change or lose what was there. */
export function expectSameViews(after, before) {
  for (const [name, rows] of Object.entries(before)) {
    expect(after, "the views").toHaveProperty([name]);
    const columns = Object.keys(rows[0] ?? {});
    const comparable = (all) => all.map((row) => JSON.stringify(row, columns)).sort();
    expect(comparable(after[name]), name).toEqual(comparable(rows));
  }
}

/** Waits until a view has so many rows. */
export function rowsLanded(sql, view, count) {
  return eventually(async () => (await sql`select from soapcache.${sql(view)}`).count, count);
}
