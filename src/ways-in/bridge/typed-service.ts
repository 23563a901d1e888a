import { randomUUID } from "node:crypto";
import { describeError, UserError } from "../../base/errors.js";
import type { Service } from "../../calls/service.js";
import { nearest } from "../../config/values.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { renderEnvelope } from "../../formats/soap/fault.js";
import { childElements, expandedName } from "../../formats/xml/tree.js";
import { type NewElement, writeElement } from "../../formats/xml/write.js";
import { type Model, modelOf, type Operation } from "../../upstream/wsdl/model/model.js";
import { expanded } from "../../upstream/wsdl/model/types.js";
import { type Endpoint, endpointsOf, PORT_PREFIX, type Snapshot } from "../../upstream/wsdl/snapshot.js";
import { type JsonObject, parseExactly } from "./json-in.js";
import { JsonWriter } from "./reply/json-out.js";
import { addressingBlocksFor } from "./request/addressing.js";
import { type Content, contentFrom, type Given, headersFrom } from "./request/message.js";

export interface BuiltCall {
  xml: string;
  action: string;
  /** The port's path suffix. */
  path: string;
  reader: Reader;
  /** The WS-Addressing MessageID that was made for it. */
  messageId: string | undefined;
}

/** One for each operation. */
export interface Reader {
  /** Unique in the process. */
  id: number;
  /** The reply's result as JSON text. */
  read(reply: Envelope): string;
}

export interface BuildOptions {
  /** The header blocks, as JSON text. */
  headers?: string | null | undefined;
  /** Refuse what the schema cannot take. */
  validate?: boolean;
}

const loaded = new WeakMap<Snapshot, { config: Service["config"]; typed: Promise<TypedService> }>();
let readers = 0;

/** A service's operations by name, with JSON in and out. */
export class TypedService {
  /** One for each name. */
  readonly operations: Operation[];
  /** By name, element, and "port.name": the operation, and those of its port that overload it. */
  private readonly named = new Map<string, Operation[]>();
  private readonly readers = new Map<Operation, Reader>();
  private readonly endpoints: Map<string, Endpoint>;
  private readonly upstream: URL;
  private readonly standing: JsonObject;

  private constructor(
    snapshot: Snapshot,
    private readonly model: Model,
    { config }: Pick<Service, "config">,
  ) {
    this.upstream = new URL(config.upstream);
    this.endpoints = endpointsOf(snapshot, this.upstream);
    this.standing = config.sql.soapHeaders;
    const preferred = model.operations.toSorted((a, b) => this.rankOf(a) - this.rankOf(b));
    for (const operation of preferred) this.offer(operation.name, operation);
    this.operations = [...this.named.values()].map(([first]) => first as Operation);
    for (const operation of preferred) {
      if (!this.named.has(operation.element)) this.offer(operation.element, operation);
      if (operation.port) this.offer(`${operation.port.name}.${operation.name}`, operation);
    }
  }

  /** Throws UserError. */
  static async of(service: Pick<Service, "name" | "config" | "wsdl">): Promise<TypedService> {
    const snapshot = await service.wsdl.atHand();
    const known = loaded.get(snapshot);
    if (known?.config === service.config) return await known.typed;
    const typed = TypedService.load(snapshot, service);
    loaded.set(snapshot, { config: service.config, typed });
    return await typed;
  }

  private static async load(snapshot: Snapshot, service: Pick<Service, "name" | "config">): Promise<TypedService> {
    try {
      const model = await modelOf(snapshot);
      if (model.operations.length === 0) throw new Error(model.problems[0] ?? "it has no SOAP operations");
      checkStanding(service.config.sql.soapHeaders, model);
      return new TypedService(snapshot, model, service);
    } catch (error) {
      throw new UserError(`the WSDL of "${service.name}" cannot be used to build calls: ${describeError(error)}`);
    }
  }

  /** Throws UserError for an unknown operation, or for arguments that it cannot take. */
  async build(
    name: string,
    argumentsJson: string,
    { headers, validate = false }: BuildOptions = {},
  ): Promise<BuiltCall> {
    const given = {
      args: parseExactly(argumentsJson),
      headers: parseExactly(headers || "null"),
      standing: this.standing,
    };
    const { operation, body, blocks } = this.firstThatTakes(given, this.find(name), validate);
    const { addressing, version } = operation;
    const { port, url } = this.endpointOf(operation);

    const messageId = addressing && `urn:uuid:${randomUUID()}`;
    if (addressing && messageId) blocks.unshift(...addressingBlocksFor(addressing, { to: url, messageId }, blocks));
    const write = (elements: NewElement[]): string => elements.map((element) => writeElement(element)).join("");
    return {
      xml: renderEnvelope(version, write(body), write(blocks)),
      // WS-Addressing SOAP Binding, section 4.2: an action in HTTP, if there is one, must be the same.
      action: operation.action && (addressing?.action ?? operation.action),
      path: port === undefined ? "" : PORT_PREFIX + port,
      reader: this.readerOf(operation),
      messageId,
    };
  }

  /** The standing header blocks that a caller's own envelope lacks. */
  standingBlocksFor({ body, blocks, version }: Envelope, validate: boolean): string {
    const element = childElements(body)[0]?.localName;
    const [any] = this.operations as [Operation];
    const known = this.model.operations.find((operation) => operation.element === element);
    const operation = { ...(known ?? { ...any, input: { ...any.input, headers: [] } }), version };
    const present = new Set(blocks.map(expandedName));
    return headersFrom(null, this.standing, { operation, schema: this.model.schema, validate })
      .filter(({ name }) => !present.has(expanded(name)))
      .map((block) => writeElement(block, { mayFollowDefault: true }))
      .join("");
  }

  private find(name: string): Operation[] {
    const found = this.named.get(name);
    if (found) return found;
    const hint = nearest(
      name,
      this.operations.map((operation) => operation.name),
    );
    const [problem] = this.model.problems;
    throw new UserError(
      `the WSDL has no operation "${name}"; did you mean "${hint}"?${problem ? ` Note that ${problem}` : ""}`,
    );
  }

  /** Of overloaded operations, the one with the fewest parts that takes these arguments. */
  private firstThatTakes(given: Given, overloads: Operation[], validate: boolean): Content & { operation: Operation } {
    let refusal: unknown;
    for (const operation of overloads.toSorted((a, b) => a.input.parts.length - b.input.parts.length)) {
      try {
        return { operation, ...contentFrom(given, { operation, schema: this.model.schema, validate }) };
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        refusal = error;
      }
    }
    throw refusal;
  }

  private offer(name: string, operation: Operation): void {
    const overloads = this.named.get(name);
    if (!overloads) this.named.set(name, [operation]);
    else if (overloads[0]?.port === operation.port && overloads[0]?.name === operation.name) overloads.push(operation);
  }

  /** Lowest first: a port that speaks HTTP, then SOAP 1.1, then the port at the upstream's own address. */
  private rankOf(operation: Operation): number {
    const { port, version } = operation;
    const isUnreachable = !port || /^(net\.\w+|jms|mailto|soap\.\w+):/i.test(port.address);
    return (
      4 * Number(isUnreachable) + 2 * Number(version !== "1.1") + Number(this.endpointOf(operation).port !== undefined)
    );
  }

  private endpointOf({ port }: Operation): Endpoint {
    return (port && this.endpoints.get(port.address)) ?? { port: undefined, url: this.upstream };
  }

  private readerOf(operation: Operation): Reader {
    const reader = this.readers.get(operation) ?? {
      id: ++readers,
      read: ({ body }: Envelope) => new JsonWriter(body, operation.output, this.model.schema).result(),
    };
    this.readers.set(operation, reader);
    return reader;
  }
}

/** A standing header that no operation would send is a mistake. */
function checkStanding(standing: JsonObject, { operations }: Model): void {
  const declared = [...new Set(operations.flatMap(({ input }) => input.headers.map(({ key }) => key)))];
  const unknown = Object.keys(standing).find((name) => !name.startsWith("{") && !declared.includes(name));
  if (unknown === undefined) return;
  const hint = declared.length > 0 ? `did you mean "${nearest(unknown, declared)}"? Or ` : "";
  throw new Error(
    `no operation declares the header "${unknown}" of sql.soapHeaders; ${hint}name it as {namespace}${unknown}`,
  );
}
