import { describeError, UserError } from "../../base/errors.js";
import type { Service } from "../../calls/service.js";
import { nearest } from "../../config/values.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { Shapes, type Signature } from "../../upstream/wsdl/shapes.js";
import { endpointsOf, operationsOf, render, type Snapshot, type WsdlOperation } from "../../upstream/wsdl/snapshot.js";
import { LESS_THAN, parseExactly, toSoapArguments } from "./json-in.js";
import { JsonWriter } from "./json-out.js";

export interface BuiltCall {
  xml: string;
  action: string;
  /** The port's path suffix. */
  path: string;
  /** The reply's result as JSON text. */
  read(reply: Envelope): string;
}

/** The part of a `soap` client that is used. */
type Method = (
  args: unknown,
  callback: (error: unknown) => void,
  options: { capture(url: string, xml: string): void },
) => void;
type SoapClient = Record<string, Record<string, Record<string, Method>>> & {
  wsdl: {
    options: { forceSoap12Headers?: boolean };
    definitions: {
      bindings: Record<string, object>;
      services: Record<string, { ports: Record<string, { binding?: object }> }>;
    };
  };
};

/** Never dialled: the client below has no network. */
const BASE = "http://wsdl.invalid";
const EMPTY_SCHEMA = '<schema xmlns="http://www.w3.org/2001/XMLSchema"/>';
const loaded = new WeakMap<Snapshot, Promise<TypedService>>();

/** A service's operations by name, with JSON in and out. The `soap` package builds the envelopes. */
export class TypedService {
  private readonly signatures = new Map<WsdlOperation, Signature>();
  /** One for each name, by SOAP 1.1 where there is a choice. */
  readonly operations: WsdlOperation[];

  private constructor(
    snapshot: Snapshot,
    private readonly client: SoapClient,
    private readonly shapes: Shapes,
  ) {
    const all = operationsOf(snapshot).sort((a, b) => a.version.localeCompare(b.version));
    this.operations = all.filter((operation) => all.find(({ name }) => name === operation.name) === operation);
  }

  /** Throws UserError. */
  static async of(service: Service): Promise<TypedService> {
    const snapshot = await service.wsdl.atHand();
    const loading = loaded.get(snapshot) ?? TypedService.load(snapshot, service);
    loaded.set(snapshot, loading);
    return await loading;
  }

  private static async load(snapshot: Snapshot, service: Service): Promise<TypedService> {
    const endpoints = endpointsOf(snapshot, service.upstream);
    const httpClient = {
      request(
        url: string,
        xml: string | null,
        done: (...result: unknown[]) => void,
        _headers: unknown,
        options: Parameters<Method>[2],
      ): void {
        if (xml) {
          options.capture(url, xml);
          return;
        }
        const id = url === `${BASE}?wsdl` ? snapshot.documents[0]?.id : url.split("=").at(-1);
        const document = snapshot.documents.find((candidate) => candidate.id === id);
        setImmediate(done, null, { status: 200 }, document ? render(document, endpoints, BASE) : EMPTY_SCHEMA);
      },
    };
    try {
      const { default: soap } = await import("soap");
      const client = await soap.createClientAsync(`${BASE}?wsdl`, {
        httpClient: httpClient as never,
        disableCache: true,
      });
      return new TypedService(snapshot, client as never, await Shapes.of(snapshot));
    } catch (error) {
      throw new UserError(`the WSDL of "${service.name}" cannot be used to build calls: ${describeError(error)}`);
    }
  }

  signature(operation: WsdlOperation): Signature {
    const signature = this.signatures.get(operation) ?? this.shapes.signature(operation);
    this.signatures.set(operation, signature);
    return signature;
  }

  /** Throws UserError for an unknown operation or argument. */
  async build(name: string, argumentsJson: string): Promise<BuiltCall> {
    const operation =
      this.operations.find((one) => one.name === name) ?? this.operations.find((one) => one.element === name);
    if (!operation) {
      throw new UserError(
        `the WSDL has no operation "${name}"; did you mean "${nearest(
          name,
          this.operations.map((one) => one.name),
        )}"?`,
      );
    }
    const { input, output } = this.signature(operation);
    const args = toSoapArguments(parseExactly(argumentsJson), input, name);
    const method = this.method(operation);
    const [url, xml] = await new Promise<[string, string]>((resolve, reject) => {
      this.client.wsdl.options.forceSoap12Headers = operation.version === "1.2";
      method(args, reject, { capture: (...sent) => resolve(sent) });
    });
    return {
      xml: xml.replaceAll(LESS_THAN, "&lt;"),
      action: operation.action,
      path: url.slice(BASE.length),
      read: (reply) => new JsonWriter(reply, this.shapes).result(output ?? { kind: "any" }),
    };
  }

  private method({ name, binding }: WsdlOperation): Method {
    const { services, bindings } = this.client.wsdl.definitions;
    for (const [service, { ports }] of Object.entries(services)) {
      const port = Object.keys(ports).find((candidate) => ports[candidate]?.binding === bindings[binding]);
      const method = port && this.client[service]?.[port]?.[name];
      if (method) return method;
    }
    throw new UserError(`no port of the WSDL offers "${name}"`);
  }
}
