import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { Connections } from "../../../src/upstream/connections.js";
import { summaryOf } from "../../../src/upstream/wsdl/model/summary.js";
import { crawl, operationsOf, type Snapshot } from "../../../src/upstream/wsdl/snapshot.js";
import { element, folderWith, sequence, type WsdlParts, wsdlOf } from "../../support/wsdls.js";

const HEADER_FIRST: WsdlParts = {
  schema: `<xs:complexType name="Node">${sequence(element("cursor"), element("next", "t:Node"))}</xs:complexType>
    ${element("Search", "t:Node")}${element("token")}`,
  input: '<part name="h" element="t:token"/><part name="p" element="t:Search"/>',
  headers: '<soap:header message="t:In" part="h" use="literal"/>',
};

function snapshotOf(parts: WsdlParts): Promise<Snapshot> {
  const folder = folderWith({ "a.wsdl": wsdlOf(parts) });
  const scope = { connections: new Connections({ timeout: 1000 }, 1000), origins: [], folder };
  return crawl(pathToFileURL(join(folder, "a.wsdl")), undefined, scope);
}

test("a summary has the Body's element, and the leaves of a recursive type and of the headers", async () => {
  const { operations } = await summaryOf(await snapshotOf(HEADER_FIRST));
  expect(operations).toEqual([{ element: "Search", parameters: ["token", "cursor"] }]);
});

test.for<WsdlParts>([
  HEADER_FIRST,
  { ...HEADER_FIRST, headers: "", body: 'parts="p"' },
  { input: '<part name="Search" type="xs:string"/>' },
])("an operation is named by the first part that is in the Body", async (parts) => {
  expect(operationsOf(await snapshotOf(parts))).toMatchObject([{ element: "Search" }]);
});
