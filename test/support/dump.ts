/** Every row of the cache's tables and its queue, with whatever is in base64 or hex also decoded. */
export async function dump({ sql }) {
  const tables = await sql`select schemaname, tablename from pg_tables where schemaname like 'soapcache%'`;
  const rows = await Promise.all(
    tables.map((t) => sql`select t::text from ${sql(t.schemaname)}.${sql(t.tablename)} t`),
  );
  const text = JSON.stringify(rows);
  const decoded = [...text.matchAll(/[A-Za-z0-9+/]{40,}/g)].flatMap(([run]) => [
    Buffer.from(run, "base64"),
    Buffer.from(run.slice(1), "hex"),
  ]);
  return text + Buffer.concat(decoded).toString("latin1").replaceAll("\0", "");
}
