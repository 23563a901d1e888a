import type { SoapVersion } from "../../../formats/soap/names.js";
import { BINDING_NS } from "../document.js";
import type { Snapshot } from "../snapshot.js";
import { type Addressing, addressingAskedBy, inputActionOf } from "./addressing.js";
import { type Component, Components } from "./components.js";
import { type Message, messageOf } from "./messages.js";
import { Schema } from "./schema.js";

/** A WSDL and its schemas. */
export interface Model {
  schema: Schema;
  /** Those of every SOAP binding, once for each port that offers them. */
  operations: Operation[];
  /** Why ports or bindings gave no operations. */
  problems: string[];
}

export interface Operation {
  name: string;
  /** The local name of the Body's first child, by which the config names the operation. */
  element: string;
  /** Undefined for a binding that no port uses. */
  port: { name: string; address: string } | undefined;
  version: SoapVersion;
  action: string;
  addressing: Addressing | undefined;
  input: Message;
  /** Undefined for a one-way operation. */
  output: Message | undefined;
}

export async function modelOf(snapshot: Snapshot): Promise<Model> {
  const components = await Components.of(snapshot);
  const model: Model = { schema: new Schema(components), operations: [], problems: [] };
  const ports = components.definitions
    .flatMap((definitions) => definitions.children("service"))
    .flatMap((service) => service.children("port"));
  const bindingOf = (port: Component): Component | undefined => components.find("binding", port.reference("binding"));

  for (const port of ports) {
    if (!bindingOf(port)) model.problems.push(components.describeMissing("binding", port.reference("binding")));
  }
  for (const binding of components.all("binding")) {
    const own = ports.filter((port) => bindingOf(port) === binding);
    for (const port of own.length > 0 ? own : [undefined]) addOperations(model, binding, port);
  }
  return model;
}

function addOperations({ schema, operations, problems }: Model, binding: Component, port: Component | undefined): void {
  const { components } = schema;
  const soap = binding.child("binding");
  const version = BINDING_NS.get(soap?.element.namespaceURI ?? "");
  if (!soap || !version) return;
  const portType = components.find("portType", binding.reference("type"));
  if (!portType) {
    problems.push(components.describeMissing("portType", binding.reference("type")));
    return;
  }
  const askedByPort = addressingAskedBy(port ? [port, binding, portType] : [binding, portType], components);
  const offeredAt = port && { name: port.name.name, address: port.child("address")?.get("location") ?? "" };
  const abstracts = portType.children("operation");

  for (const bound of binding.children("operation")) {
    const { name } = bound.name;
    const abstract = abstractOf(bound, abstracts);
    const details = bound.child("operation");
    const isRpc = (details?.get("style") || soap.get("style")) === "rpc";
    const side = (direction: string, wrapperName: string): Message | undefined => {
      const message = abstract?.child(direction);
      const source = { bound: bound.child(direction), wrapperName: isRpc ? wrapperName : undefined };
      return message && messageOf({ ...source, abstract: message }, schema);
    };
    const input = side("input", name);
    if (!abstract || !input) continue;

    const action = details?.get("soapAction") ?? "";
    const namespace = askedByPort ?? addressingAskedBy([bound, ...bound.children("input")], components);
    operations.push({
      name,
      element: input.wrapper?.name ?? input.parts[0]?.name.name ?? name,
      port: offeredAt,
      version,
      action,
      addressing: namespace ? { namespace, action: inputActionOf(portType, abstract, action) } : undefined,
      input,
      output: side("output", `${name}Response`),
    });
  }
}

/** WSDL 1.1, section 2.5: operations of one name are told apart by the names of their inputs. */
function abstractOf(bound: Component, abstracts: Component[]): Component | undefined {
  const inputName = (operation: Component): string | undefined => operation.child("input")?.get("name");
  const { name } = bound.name;
  const named = abstracts.filter((operation) => operation.get("name") === name);
  return named.find((operation) => inputName(operation) === inputName(bound)) ?? named[0];
}
