import { expect, test } from "vitest";
import { CannotEdit, settingsAt, withSettings } from "../../src/config/edit.js";

const PATH = ["a", "ops", "Get"];
const SETTINGS = { ttl: "5m", fields: ["//A", { request: "//B", reply: "//C | //D" }] };
const REFERENCE = ["$", "{URL:-http://x}"].join("");

test.for([
  ["a missing section", `# top\na:\n  url: ${REFERENCE} # why\n\n# next\nb: 1\n`],
  ["no last line end", "a:\n  url: x"],
  [
    "deep indentation",
    "a:\n    ops:\n        Other:\n            ttl: 1s   # short\n            list:\n            - x\nb: 1\n",
  ],
  ["keys with no value", "a:\n  ops:\n    Get:   # later\n    Other:\n"],
  ["a section of comments", "a:\n  ops:\n    # Get:\n    #   ttl: 5m\nb: 1\n"],
  ["a key with no value last", "a:\n  ops:\n    Other: # none\n"],
  ["an empty flow mapping", "a:\n  ops:\n    Get: {} # none\n"],
  ["a flow mapping with a reference", `a: { url: ${REFERENCE}, ops: { Get: { history: 1, } } }\n`],
  ["JSON", '{\n  "a": {\n    "url": "x"\n  }\n}\n'],
  ["null", "a:\n  ops: null\n"],
  ["a block of text", "a:\n  note: |\n    one\n    # two\nb: 1\n"],
  ["a list", "a:\n  ops:\n    Get:\n      fields:\n        - //A # mine\n      history: 1\n"],
  ["a flow list", "a:\n  ops:\n    Get:\n      fields: [//A] # mine\n"],
  ["a list of one", "a:\n  ops:\n    Get:\n      fields: //A # mine\n"],
])("settings are added to %s, and all else stays", ([, text]) => {
  const edited = withSettings(text, PATH, SETTINGS);
  const before = settingsAt(text, []);
  const Get = { ...before.a.ops?.Get, ...SETTINGS };
  expect(settingsAt(edited, []), edited).toEqual({ ...before, a: { ...before.a, ops: { ...before.a.ops, Get } } });
  expect(edited.match(/#.*/g)).toEqual(text.match(/#.*/g));
  expect(withSettings(edited, PATH, SETTINGS)).toBe(edited);
});

test("an alias is not edited", () => {
  expect(() => withSettings("b: &ops {}\na:\n  ops: *ops\n", PATH, SETTINGS)).toThrow(CannotEdit);
});
