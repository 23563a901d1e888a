import fc from "fast-check";
import iconv from "iconv-lite";
import { describe, expect, test } from "vitest";
import { envelope, SOAP11 } from "../../support/messages.js";
import { planner } from "../../support/plans.js";

const { id, key, plan } = planner();
const XSI = "http://www.w3.org/2001/XMLSchema-instance";
const NAMESPACES = ["", "urn:a", "urn:b", "urn:c"];

const name = fc.constantFrom("a", "b", "item", "xmlnsLike", "é");
const namespace = fc.constantFrom(...NAMESPACES);
const text = fc.string({ unit: fc.constantFrom(..."ab <>&\"']\n\t\ré€\u2028\u0085😀"), maxLength: 6 });
const attributes = fc.uniqueArray(fc.record({ ns: namespace, name, value: text }), {
  selector: (attribute) => `${attribute.ns} ${attribute.name}`,
  maxLength: 3,
});
const type = fc.option(fc.record({ ns: fc.constantFrom("urn:a", "urn:b"), name }), { nil: undefined });
const { element } = fc.letrec((tie) => ({
  element: fc.record({
    ns: namespace,
    name,
    attributes,
    type,
    content: fc.oneof({ maxDepth: 3 }, text, fc.array(tie("element"), { minLength: 1, maxLength: 3 })),
  }),
}));
const choices = fc.infiniteStream(fc.nat(1000));

/** One of the many ways to write a tree, as chosen by a stream of numbers. */
function write(tree, stream) {
  const pick = (options) => options[stream.next().value % options.length];
  const encoding = pick(["utf-8", "utf-8-bom", "utf-16", "iso-8859-1", "windows-1252"]);
  const fits = (character) => encoding.startsWith("utf") || character < "\x7f" || character === "é";
  const reference = (character) =>
    pick([`&#${character.codePointAt(0)};`, `&#x${character.codePointAt(0).toString(16)};`]);
  const spell = (value, inText) =>
    [...value]
      .map((character) => {
        const literal = fits(character) && !(inText ? /[<>&\r]/ : /[<&"'\r\n\t]/).test(character);
        const forms = [reference(character), ...(literal ? [character] : [])];
        if (inText && fits(character) && character !== "\r") forms.push(`<![CDATA[${character}]]>`);
        if (inText && character === "\n") forms.push("\r\n");
        return pick(forms) + (inText ? pick(["", "", "<!-- c -->"]) : "");
      })
      .join("");
  const gap = () => pick(["", "\n  ", "\r\n\t", " <!-- c --> "]);
  let counter = 0;
  const node = ({ ns, name, attributes, type, content }) => {
    const parts = [];
    const prefixed = (uri, local) => {
      const prefix = `${pick(["p", "q", "tns"])}${counter++}`;
      parts.push(`xmlns:${prefix}="${uri}"`);
      return `${prefix}:${local}`;
    };
    const byDefault = !ns || pick([true, false]);
    if (byDefault) parts.push(`xmlns="${ns}"`);
    const tag = byDefault ? name : prefixed(ns, name);
    for (const attribute of attributes) {
      const quote = pick(['"', "'"]);
      const written = attribute.ns ? prefixed(attribute.ns, attribute.name) : attribute.name;
      parts.push(`${written}=${quote}${spell(attribute.value, false)}${quote}`);
    }
    if (type)
      parts.push(
        `${prefixed(XSI, "type")}="${byDefault && type.ns === ns ? type.name : prefixed(type.ns, type.name)}"`,
      );
    const shuffled = parts.map((part) => [stream.next().value, part]).sort((a, b) => a[0] - b[0]);
    const open = [tag, ...shuffled.map(([, part]) => part)].join(pick([" ", "\n "]));
    const inner = Array.isArray(content)
      ? content.map((child) => gap() + node(child)).join("") + gap()
      : spell(content, true);
    return inner === "" && pick([true, false]) ? `<${open}/>` : `<${open}>${inner}</${tag}>`;
  };
  const s = pick(["s", "soapenv", "SOAP-ENV"]);
  const header = pick(["", `<${s}:Header/>`, `<${s}:Header>\n</${s}:Header>`]);
  const xml = `<${s}:Envelope xmlns:${s}="${SOAP11}">${gap()}${header}<${s}:Body>${gap()}${node(tree)}${gap()}</${s}:Body></${s}:Envelope>`;
  if (encoding === "utf-8-bom") return Buffer.from(`\uFEFF${xml}`);
  return iconv.encode(`<?xml version="1.0" encoding="${encoding}"?>${xml}`, encoding);
}

/** Every tree that differs from this one in one value, name, namespace or order. */
function* changesOf(tree) {
  const other = (ns) => NAMESPACES[(NAMESPACES.indexOf(ns) + 1) % NAMESPACES.length];
  yield { ...tree, name: `${tree.name}x` };
  yield { ...tree, ns: other(tree.ns) };
  if (tree.type) yield { ...tree, type: { ...tree.type, ns: "urn:c" } };
  if (tree.type) yield { ...tree, type: { ...tree.type, name: "other" } };
  for (const [index, attribute] of tree.attributes.entries()) {
    for (const change of [{ value: `${attribute.value} ` }, { name: `${attribute.name}x` }, { ns: "urn:z" }]) {
      yield { ...tree, attributes: tree.attributes.with(index, { ...attribute, ...change }) };
    }
    yield { ...tree, attributes: tree.attributes.toSpliced(index, 1) };
  }
  if (!Array.isArray(tree.content)) {
    for (const content of [` ${tree.content}`, `${tree.content}\n`, `${tree.content}x`]) yield { ...tree, content };
    return;
  }
  const [first, second, ...rest] = tree.content;
  if (second && first.name !== second.name) yield { ...tree, content: [second, first, ...rest] };
  for (const [index, child] of tree.content.entries()) {
    for (const changed of changesOf(child)) yield { ...tree, content: tree.content.with(index, changed) };
  }
}

describe("the default key", () => {
  test("is the same however a request is written", async () => {
    await fc.assert(
      fc.asyncProperty(element, choices, async (tree, stream) => {
        expect(await id(write(tree, stream))).toBe(await id(write(tree, stream)));
      }),
      { seed: 1, numRuns: 300 },
    );
  });

  test("changes with any value, name, namespace or order", async () => {
    await fc.assert(
      fc.asyncProperty(element, choices, fc.nat(), async (tree, stream, which) => {
        const changes = [...changesOf(tree)];
        const changed = await key(write(changes[which % changes.length], stream));
        expect(changed.messageKey).not.toBe((await key(write(tree, stream))).messageKey);
      }),
      { seed: 2, numRuns: 600 },
    );
  });

  test.for([
    ["CDATA content", "<a><![CDATA[one]]></a>", "<a><![CDATA[two]]></a>"],
    ["U+2028 and a newline", "<a>\u2028</a>", "<a>\n</a>"],
    ["U+0085 and a newline", "<a>\u0085</a>", "<a>\n</a>"],
    ["a blank leaf and an empty one", "<a> </a>", "<a/>"],
    ["space in mixed content", "<a>x<b/> <b/></a>", "<a>x<b/><b/></a>"],
    ["preserved space", '<a xml:space="preserve"><b/> <b/></a>', '<a xml:space="preserve"><b/><b/></a>'],
    ["the namespace behind a prefix in text", '<a xmlns:p="urn:1">p:x</a>', '<a xmlns:p="urn:2">p:x</a>'],
    ["text that only looks like a QName", '<a xmlns:p="urn:1">p:x</a>', '<a xmlns:q="urn:1">q:x</a>'],
    ["processing instructions", "<a><?one x?></a>", "<a><?two x?></a>"],
    ["a namespace and name that glue alike", '<bc xmlns="urn:a"/>', '<c xmlns="urn:ab"/>'],
  ])("tells apart %s", async ([, one, other]) => {
    expect(await id(envelope(one))).not.toBe(await id(envelope(other)));
  });

  test.for([
    ["an unknown entity", envelope("<a>&foo;</a>"), "malformed"],
    ["an unquoted attribute", envelope("<a b=c/>"), "malformed"],
    ["an undeclared prefix", envelope("<p:a/>"), "malformed"],
    ["a cut-off message", envelope("<a/>").slice(0, -3), "malformed"],
    ["XML 1.1", `<?xml version="1.1"?>${envelope("<a/>")}`, "malformed"],
    ["a DOCTYPE", `<!DOCTYPE x [<!ENTITY e "v">]>${envelope("<a/>")}`, "doctype"],
    ["other XML", "<a/>", "not-soap"],
    ["two Bodies", envelope("<a/></s:Body><s:Body><b/>"), "not-soap"],
    ["bytes that are not UTF-8", Buffer.from(envelope("<a>é</a>"), "latin1"), "encoding"],
  ])("is not made for %s", async ([, body, reason]) => {
    expect((await plan(body)).bypass).toBe(reason);
  });

  test("is not made from a byte that Windows-1252 lacks, or an unknown charset", async () => {
    const body = Buffer.from(envelope("<a>\x81</a>"), "latin1");
    expect((await plan(body, { "Content-Type": "text/xml; charset=windows-1252" })).bypass).toBe("encoding");
    expect((await plan(body, { "Content-Type": "text/xml; charset=martian" })).bypass).toBe("encoding");
  });

  test("keeps a request apart whose charset and declaration read differently", async () => {
    const headers = { "Content-Type": "text/xml; charset=utf-8" };
    const disputed = `<?xml version="1.0" encoding="ISO-8859-1"?>${envelope("<a>é</a>")}`;
    expect(await id(disputed, headers)).not.toBe(await id(envelope("<a>é</a>"), headers));
  });

  test("is the exact text for a very large Body, with the namespaces that it inherits", async () => {
    const large = (last, uri) =>
      envelope(`<p:a>${"<v>1</v>".repeat(5000)}${last}</p:a>`).replace(">", ` xmlns:q="${uri}" xmlns:p="urn:p">`);
    const first = await plan(large("<q:v/>", "urn:1"));
    expect(first.cached.keyKind).toBe("exact");
    expect(await id(large("<q:v/>", "urn:1"))).toBe(first.cached.key.id);
    expect(await id(large("<q:w/>", "urn:1"))).not.toBe(first.cached.key.id);
    expect(await id(large("<q:v/>", "urn:2"))).not.toBe(first.cached.key.id);
  });
});
