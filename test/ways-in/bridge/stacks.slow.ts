import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../support/fixtures.js";
import { freePort } from "../../support/http.js";
import { withSqlFunctions } from "../../support/sql.js";
import { has, ROOT } from "../../support/tools.js";
import { element, encodedArray, sequence, wsdlOf } from "../../support/wsdls.js";

// Real providers say what they understood of a call from SQL. .ci/sql-stacks-check installs them.

const PYTHON = "/usr/bin/python3";
const source = (path: string): string => join(ROOT, "test/stacks", path);
const jars = (names: string): string =>
  [...names.split(" ").map((name) => `/usr/share/java/${name}.jar`), "."].join(":");
const JAXWS = jars("jaxws-rt jaxws-tools");
const AXIS = jars("axis axis-jaxrpc axis-saaj commons-discovery commons-logging wsdl4j javax.activation javax.mail");
const hasJar = (name: string): boolean => has("javac", "-version") && has("test", "-e", `/usr/share/java/${name}.jar`);

interface Stack {
  name: string;
  available: boolean;
  build: string[][];
  /** It is given its port. */
  run: string[];
  paths: string[];
  /** How its schema wraps a list of strings. */
  list(items: unknown[]): unknown;
  header: string;
  /** What it calls the result of `echo`. */
  result: string;
  /** A call that carries bytes, where the stack has a way of its own for those. */
  binary?: { operation: string; args: object; result: unknown };
}

const STACKS: Stack[] = [
  {
    name: "JAX-WS",
    available: hasJar("jaxws-rt"),
    build: [
      ["javac", "-cp", JAXWS, "-d", ".", source("jaxws-arguments/Shop.java")],
      ["wsgen", "-cp", ".", "-d", ".", "shop.Shop"],
    ],
    run: ["java", "-cp", JAXWS, "shop.Shop"],
    paths: ["/plain", "/wsa", "/soap12", "/mtom"],
    binary: {
      operation: "repeat",
      args: { text: "é", times: 999 },
      result: Buffer.from("é".repeat(999)).toString("base64"),
    },
    list: (items) => items,
    header: "Tenant",
    result: "return",
  },
  {
    name: "Axis",
    available: hasJar("axis"),
    // Axis reads the names of parameters from class files, and knows only old ones.
    build: [["javac", "-g", "--release", "7", "-cp", AXIS, "-d", ".", source("axis/Shop.java")]],
    run: ["java", "-cp", AXIS, "shop.Shop"],
    paths: ["/axis/services/Shop"],
    list: (items) => items,
    header: "Tenant",
    result: "echoReturn",
    binary: { operation: "reverse", args: { files: ["AAE=", "/w=="] }, result: ["/w==", "AAE="] },
  },
  {
    name: "WCF",
    available: has("mcs", "--version"),
    build: [
      ["mcs", "-r:System.ServiceModel", "-r:System.Runtime.Serialization", "-out:Shop.exe", source("wcf/Shop.cs")],
    ],
    run: ["mono", "Shop.exe"],
    paths: ["/Shop.svc"],
    list: (items) => ({ string: items }),
    // This provider reads a header that its WSDL does not declare.
    header: "{urn:shop}Tenant",
    result: "echoResult",
  },
  {
    name: "Spyne",
    available: has(PYTHON, "-c", "import spyne"),
    build: [],
    run: [PYTHON, source("spyne/shop.py")],
    paths: ["/"],
    list: (items) => ({ string: items }),
    header: "Tenant",
    result: "echoResult",
  },
];

async function start(world, { build, run: [command, ...args] }: Pick<Stack, "build" | "run">): Promise<string> {
  for (const [tool, ...options] of build) {
    const { code, stdout, stderr } = await world.run(tool, options).exited;
    expect(code, stdout + stderr).toBe(0);
  }
  const port = await freePort();
  await world.run(command, [...args, String(port)]).printed(/^ready/m);
  return `http://127.0.0.1:${port}`;
}

for (const stack of STACKS) {
  test.skipIf(!stack.available)(
    `${stack.name} understands nested, inherited, nil and header arguments`,
    { timeout: 180_000 },
    async ({ world }) => {
      if (stack.name === "Axis") copyFileSync(source("axis/server-config.wsdd"), join(world.dir, "server-config.wsdd"));
      const origin = await start(world, stack);
      const shape = { attributes: { "xsi:type": "Circle" }, z: 7, radius: 2.5, label: "Zoë <&>" };
      const order = { id: "9007199254740993", shape, tags: stack.list(["x", null]), maybe: null };
      const meant = "id=9007199254740993 circle=Zoë <&>/2.5/7 tags=x,null maybe=null tenant=acme";
      const headers = { [stack.header]: { name: "acme" } };

      for (const path of stack.paths) {
        const { gateway, sql, invoke, generate } = await withSqlFunctions(world, {
          service: { upstream: origin + path },
        });
        expect(Object.values(await invoke("describe", { order }, headers)), path).toEqual([meant]);
        for (const tags of [["x", null], ["only"]]) {
          const sent = { ...order, id: 5, maybe: 3, tags: stack.list(tags) };
          expect(await invoke("echo", { order: sent }), path).toEqual({ [stack.result]: sent });
        }
        if (stack.binary) {
          const { operation, args, result } = stack.binary;
          expect(Object.values(await invoke(operation, args)), path).toEqual([result]);
        }

        await generate();
        const [row] = await sql`select id::text, maybe, shape from tracking.echo(
          id => 9007199254740993, maybe => null, shape => ${JSON.stringify(shape)}::text::jsonb, tags => ${JSON.stringify(order.tags)}::text::jsonb)`;
        expect(row, path).toEqual({ id: order.id, maybe: null, shape });
        await gateway.stop();
      }
    },
  );
}

test.skipIf(!has("perl", "-MSOAP::Lite", "-e", "1"))(
  "SOAP::Lite reads an encoded array as an array",
  async ({ world }) => {
    const upstream = await start(world, { build: [], run: ["perl", source("soap-lite/shop.pl")] });
    const wsdl = wsdlOf({
      schema: `${encodedArray("Numbers", "xs:int[]")}${encodedArray("Reports", "t:Seen[]")}<xs:complexType name="Seen">${sequence(element("kind"), element("items"))}</xs:complexType>`,
      input: '<part name="numbers" type="t:Numbers"/>',
      output: '<part name="return" type="t:Reports"/>',
      style: "rpc",
      body: 'use="encoded" namespace="urn:shop"',
    });
    const { invoke } = await withSqlFunctions(world, { service: { upstream, wsdl: world.write("shop.wsdl", wsdl) } });
    for (const numbers of [[1, 2, 3], [4], []]) {
      const seen = { kind: "ARRAY", items: numbers.join(" ") };
      expect(await invoke("Get", { numbers })).toEqual({ return: [seen, seen] });
    }
  },
);
