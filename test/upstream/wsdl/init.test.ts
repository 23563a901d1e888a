import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { init } from "../../../src/cli/init.js";
import { element, folderWith, get, NAMESPACES, sequence, wsdlOf } from "../../support/wsdls.js";

async function configFrom(wsdl: string, folder = folderWith({ "a.wsdl": wsdl })): Promise<string> {
  for (const stream of [process.stdout, process.stderr]) vi.spyOn(stream, "write").mockReturnValue(true);
  onTestFinished(() => void vi.restoreAllMocks());
  const config = join(folder, "soapcache.yaml");
  await init(join(folder, "a.wsdl"), { config, ttl: "5m" });
  return readFileSync(config, "utf8");
}

const nested = (content: string): string =>
  `<xs:element name="page"><xs:complexType>${content}</xs:complexType></xs:element>`;

test.for<[string, string, boolean]>([
  ["getItems", element("id"), true],
  ["itemQuery", element("discontinued") + element("continueOnError"), true],
  ["cancelQuery", element("id"), false],
  ["Retrieve", element("ContinueRequest"), false],
  ["getItems", nested(sequence(element("queryLocator"))), false],
  ["itemQuery", nested('<xs:attribute name="iteratorID"/>'), false],
])("%s with %s looks like a read: %s", async ([name, content, isRead]) => {
  const wsdl = wsdlOf({ schema: get(sequence(content)) }).replaceAll(/\bGet\b/g, name);
  expect(await configFrom(wsdl)).toContain(`      ${name}:${isRead ? " # looks like a read" : ""}\n`);
});

test("a binding names its operations even if its port type was not read", async () => {
  expect(await configFrom(wsdlOf({}).replace(/<portType.*<\/portType>/, ""))).toContain("      Get:");
});

test("a saved WSDL whose operations are all in an import out of reach is refused, with what to do", async () => {
  const wsdl = `<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" ${NAMESPACES} targetNamespace="urn:t">
    <import namespace="urn:o" location="http://127.0.0.1:9/Shop.svc?wsdl=wsdl0"/>
    <service name="S"><port name="Q" binding="o:B"/></service></definitions>`;
  const folder = folderWith({ "a.wsdl": wsdl });
  await expect(configFrom(wsdl, folder)).rejects.toThrow(/no SOAP operations .*wsdl=wsdl0.*--upstream.*singleWsdl/);
  expect(existsSync(join(folder, "soapcache.yaml"))).toBe(false);
});
