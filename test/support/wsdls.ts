import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { onTestFinished } from "vitest";
import { offlineService } from "../../src/cli/offline.js";
import { checkConfig } from "../../src/config/load.js";
import { type Envelope, readEnvelope } from "../../src/formats/soap/envelope.js";
import { type Element, expandedName, type Node, resolvePrefix } from "../../src/formats/xml/tree.js";
import { TypedService } from "../../src/ways-in/bridge/typed-service.js";

export const NAMESPACES = `xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns:t="urn:t" xmlns:o="urn:o"
  xmlns:enc="http://schemas.xmlsoap.org/soap/encoding/" xmlns:wsdl="http://schemas.xmlsoap.org/wsdl/"
  xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"`;

export interface WsdlParts {
  /** The content of the schema of urn:t. */
  schema?: string;
  /** Further schemas, whole. */
  schemas?: string;
  /** The parts of the request's message, and of the reply's. */
  input?: string;
  output?: string;
  style?: "document" | "rpc";
  /** The attributes of `soap:body`. */
  body?: string;
  /** What follows `soap:body` in the input. */
  headers?: string;
  /** Further children of `definitions`, and of the binding. */
  top?: string;
  binding?: string;
  action?: string;
  soap12?: boolean;
}

/** A WSDL with one operation, Get. Unless told otherwise it takes and gives the element t:Get. */
export function wsdlOf(parts: WsdlParts): string {
  const { input = '<part name="p" element="t:Get"/>', output = input, body = 'use="literal"' } = parts;
  return `<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" ${NAMESPACES} targetNamespace="urn:t"
    xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap${parts.soap12 ? "12" : ""}/">
  <types><xs:schema targetNamespace="urn:t" elementFormDefault="qualified">${parts.schema ?? ""}</xs:schema>${parts.schemas ?? ""}</types>
  ${parts.top ?? ""}<message name="In">${input}</message><message name="Out">${output}</message>
  <portType name="P"><operation name="Get"><input message="t:In"/><output message="t:Out"/></operation></portType>
  <binding name="B" type="t:P">${parts.binding ?? ""}
    <soap:binding style="${parts.style ?? "document"}" transport="http://schemas.xmlsoap.org/soap/http"/>
    <operation name="Get"><soap:operation soapAction="${parts.action ?? "urn:get"}"/>
      <input><soap:body ${body}/>${parts.headers ?? ""}</input><output><soap:body ${body}/></output></operation></binding>
  <service name="S"><port name="Q" binding="t:B"><soap:address location="http://127.0.0.1:9/t"/></port></service>
</definitions>`;
}

/** The element t:Get, with this content. */
export function get(content: string): string {
  return `<xs:element name="Get"><xs:complexType>${content}</xs:complexType></xs:element>`;
}

export function sequence(...particles: string[]): string {
  return `<xs:sequence>${particles.join("")}</xs:sequence>`;
}

export function element(name: string, type = "xs:string", more = ""): string {
  return `<xs:element name="${name}" type="${type}" ${more}/>`;
}

export function extension(name: string, base: string, content: string): string {
  return `<xs:complexType name="${name}"><xs:complexContent><xs:extension base="${base}">${content}</xs:extension></xs:complexContent></xs:complexType>`;
}

export function encodedArray(name: string, arrayType: string): string {
  return `<xs:complexType name="${name}"><xs:complexContent><xs:restriction base="enc:Array">
    <xs:attribute ref="enc:arrayType" wsdl:arrayType="${arrayType}"/></xs:restriction></xs:complexContent></xs:complexType>`;
}

/** A folder that lasts as long as the test. */
export function folderWith(files: Record<string, string>): string {
  const folder = mkdtempSync(join(tmpdir(), "soapcache-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  return folder;
}

/** A service that builds and reads messages, and sends none. */
export async function typedFromFile(wsdl: string, settings: object = {}): Promise<TypedService> {
  const services = { test: { upstream: "http://127.0.0.1:9/t", wsdl, ...settings } };
  const config = checkConfig({ services }, dirname(wsdl), () => "test");
  const service = offlineService(config, "test");
  return await TypedService.of(service).finally(() => service.close());
}

export function typedFrom(
  wsdl: WsdlParts | string,
  files: Record<string, string> = {},
  settings: object = {},
): Promise<TypedService> {
  const folder = folderWith({ ...files, "main.wsdl": typeof wsdl === "string" ? wsdl : wsdlOf(wsdl) });
  return typedFromFile(join(folder, "main.wsdl"), settings);
}

export function parsed(xml: string): Promise<Envelope> {
  return readEnvelope(Buffer.from(xml), "utf-8", { maxDepth: 500, bodyNodes: 1e7, headerNodes: 1e7 });
}

/** An element with nothing that depends on prefixes or on the order of attributes. */
export interface Infoset {
  name: string;
  attributes: Record<string, string>;
  children: (Infoset | string)[];
}

export function infosetOf(element: Element): Infoset {
  const resolved = (value: string): string =>
    value.replace(/^(?:([^:]+):)?/, (_all, prefix = "") => `{${resolvePrefix(element, prefix) ?? ""}}`);
  const attributes = [...element.attributes].map((attribute) => {
    const isName = !!attribute.namespaceURI && /^(type|arrayType|itemType)$/.test(attribute.localName ?? "");
    return [expandedName(attribute), isName ? resolved(attribute.value) : attribute.value];
  });
  const child = (node: Node): Infoset | string =>
    node.nodeType === 1 ? infosetOf(node as Element) : (node.nodeValue ?? "");
  return {
    name: expandedName(element),
    attributes: Object.fromEntries(attributes),
    children: [...element.childNodes].map(child),
  };
}
