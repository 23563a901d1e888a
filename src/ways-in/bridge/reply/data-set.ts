import type { Element } from "../../../formats/xml/tree.js";
import { Components } from "../../../upstream/wsdl/model/components.js";
import { Schema } from "../../../upstream/wsdl/model/schema.js";
import { structureOf } from "../../../upstream/wsdl/model/structure.js";
import { type Declaration, type Type, XSD } from "../../../upstream/wsdl/model/types.js";

// A .NET DataSet or DataTable has no type in the WSDL. The reply brings its schema, just before the rows.

const DIFFGRAM = "urn:schemas-microsoft-com:xml-diffgram-v1";

/** The type of a diffgram, from the schema among its siblings. Undefined for any other element. */
export function diffgramType(element: Element, siblings: readonly Element[]): Type | undefined {
  if (element.namespaceURI !== DIFFGRAM || element.localName !== "diffgram") return undefined;
  const inline = siblings[0]?.namespaceURI === XSD ? siblings[0] : undefined;
  const schema = inline && new Schema(Components.inline(inline));
  const root = schema?.components.all("element").find((declaration) => declaration.extension("IsDataSet") === "true");
  if (!schema || !root) return undefined;

  const dataSet = schema.global(root);
  // A DataTable that is in no DataSet has its rows under this name.
  const isTable = element.getElementsByTagNameNS("*", "DocumentElement").length > 0;
  const key = isTable ? "DocumentElement" : dataSet.key;
  const tables: Declaration = { ...dataSet, key, name: { ...dataSet.name, name: key } };
  return structureOf([tables]);
}

/** Also without a schema, a row is one of a list. */
export function isRow(element: Element): boolean {
  return element.hasAttributeNS(DIFFGRAM, "id");
}
