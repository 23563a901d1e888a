import { Agent } from "node:http";
import { expect } from "vitest";
import { seeded } from "../../../bench/support/random.js";
import { bookList, search } from "../../support/books.js";
import { test } from "../../support/fixtures.js";
import { post } from "../../support/http.js";

const GENRES = ["sf", "art", "law", "SF"];
const WORDS = ["Red", "star", "Stars", "war", "tar", "été"];
const COLUMNS = ["genre", "title", "author", "price", "published", "stock"];
const LIMIT = 45;

/** Each parameter: its filter, the provider's SQL for one value, and the values to draw from. */
const number = (op, sign) => [
  { field: "price", op, type: "number" },
  `price ${sign} ?::numeric`,
  ["5", "10", "10.0", "12.5", "2e1", "30"],
];
const PARAMETERS = {
  genre: [{ field: "genre", op: "eq" }, "genre = ?", GENRES],
  notGenre: [{ field: "genre", op: "ne", match: "all" }, "genre <> ?", GENRES],
  maxPrice: number("le", "<="),
  below: number("lt", "<"),
  minPrice: number("ge", ">="),
  above: number("gt", ">"),
  exactly: number("eq", "="),
  since: [
    { field: "published", op: "ge", type: "date" },
    "published::timestamptz >= ?::timestamptz",
    ["2020-01-03T00:00:00Z", "2020-01-03T01:00:00+01:00", "2020-01-06T12:00:00.5Z"],
  ],
  stock: [{ field: "stock", op: "eq", type: "boolean" }, "stock = ?::boolean", ["true", "0"]],
  starts: [{ field: "title", op: "prefix" }, "starts_with(title, ?)", ["S", "St", "star", "Red", "Red s"]],
  has: [{ field: "title", op: "contains" }, "strpos(title, ?) > 0", ["ar", "tar", "star", "ét", "Red"]],
  from: [{ field: "author", op: "ge" }, 'author >= ? collate "C"', ["S", "t", "é"]],
  words: [
    { field: ["title", "author"], op: "keywords", ignoreCase: true },
    "lower(?) = any(string_to_array(lower(title || ' ' || author), ' '))",
    ["red", "STAR", "tar"],
  ],
};

test("thousands of random queries get the answers of a provider that runs real SQL", { timeout: 120_000 }, async ({
  world,
  provider,
}) => {
  const random = seeded(2);
  const { sql } = world;
  await sql`create table books (id serial, genre text, title text, author text, price numeric, published text, stock boolean)`;
  for (let id = 0; id < 60; id++) {
    await sql`insert into books values (default, ${random.pick(GENRES)}, ${`${random.pick(WORDS)} ${random.pick(WORDS)}`}, ${random.pick(WORDS)},
      ${random.below(14) * 2.5}, ${`2020-01-0${1 + random.below(9)}T${random.pick(["00", "12"])}:00:00Z`}, ${random() < 0.5})`;
  }
  provider.answer(async ({ text }) => {
    const given = (name) => [...text.matchAll(new RegExp(`<${name}>([^<]*)`, "g"))].map((match) => match[1]);
    const values = [];
    const clauses = Object.entries(PARAMETERS).flatMap(([name, [, condition]]) => {
      const parts = given(name).map((value) => condition.replace("?", () => `$${values.push(value)}::text`));
      return parts.length > 0 ? `(${parts.join(name === "notGenre" || name === "words" ? " and " : " or ")})` : [];
    });
    const columns = given("want").length > 0 ? given("want") : COLUMNS;
    const books = await sql.unsafe(
      `select id, ${columns} from books where ${clauses.join(" and ") || "true"} order by title, id limit ${LIMIT}`,
      values,
    );
    return bookList(books, { before: `<b:count>${books.length}</b:count>` });
  });
  const filters = Object.entries(PARAMETERS).map(([name, [filter]]) => ({ param: `//${name}`, ...filter }));
  const containment = {
    rows: "//book",
    limit: LIMIT,
    count: "//count",
    filters,
    fields: { param: "//want", always: "id" },
  };
  const settings = { service: { operations: { SearchBooks: { ttl: "1h", containment } } } };
  const gateways = [await world.gateway(settings), await world.gateway({ ...settings, cache: { memory: "1MB" } })];

  const agent = new Agent({ keepAlive: true });
  let derived = 0;
  for (let step = 0; step < 2000; step++) {
    // A parameter that no filter knows starts a new family now and then, so that narrow sources get their turn.
    const parameters = { shelf: Math.floor(step / 100) };
    for (let count = 1 + random.below(4); count > 0; count--) {
      const name = random.pick(Object.keys(PARAMETERS));
      parameters[name] = Array.from({ length: random() < 0.25 ? 2 : 1 }, () => random.pick(PARAMETERS[name][2]));
    }
    if (random() < 0.2) parameters.want = COLUMNS.filter(() => random() < 0.7);
    const request = search(parameters);
    const [ours, theirs] = await Promise.all([
      random.pick(gateways).call(request, { agent }),
      post(provider.url, request, { agent }),
    ]);
    expect(ours.text, request).toBe(theirs.text);
    if (ours.cache.includes("derived")) derived++;
  }
  agent.destroy();
  expect(derived).toBeGreaterThan(600);
});
