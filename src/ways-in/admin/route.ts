import { z } from "zod";
import { mainProblem } from "../../config/values.js";
import { failure } from "./shapes.js";

export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

interface Definition<Input extends z.ZodObject, Output extends z.ZodType> {
  method: "GET" | "POST" | "PUT" | "DELETE";
  /** With `{name}` for a parameter. */
  path: string;
  summary: string;
  /** The path's parameters, and those of the query (GET) or the JSON body. */
  input: Input;
  output: Output;
}

export interface Route extends Definition<z.ZodObject, z.ZodType> {
  /** Throws ApiError. */
  run(given: unknown): Promise<unknown>;
}

export function route<Input extends z.ZodObject, Output extends z.ZodType>(
  definition: Definition<Input, Output>,
  handle: (input: z.output<Input>) => Promise<z.output<Output>>,
): Route {
  const run = async (given: unknown): Promise<unknown> => {
    const parsed = definition.input.safeParse(given);
    if (!parsed.success) throw new ApiError(400, mainProblem(parsed.error).text);
    return await handle(parsed.data);
  };
  return { ...definition, run };
}

/** The path's parameters, if it is this route's. */
export function match({ path }: Route, pathname: string): Record<string, string> | undefined {
  const found = new RegExp(`^${path.replace(/\{(\w+)\}/g, "(?<$1>[^/]+)")}$`).exec(pathname);
  return found ? { ...found.groups } : undefined;
}

export function openApiOf(routes: readonly Route[], version: string): object {
  const paths: Record<string, Record<string, object>> = {};
  const content = (schema: object): object => ({ "application/json": { schema: { ...schema, $schema: undefined } } });
  for (const { method, path, summary, input, output } of routes) {
    const { properties = {}, required = [] } = z.toJSONSchema(input, { io: "input" });
    const inPath = (name: string): boolean => path.includes(`{${name}}`);
    const fields = Object.entries(properties);
    const inBody = method === "GET" ? [] : fields.filter(([name]) => !inPath(name));
    const body = {
      type: "object",
      properties: Object.fromEntries(inBody),
      required: required.filter((name) => !inPath(name)),
    };
    const operation = {
      summary,
      parameters: fields
        .filter((field) => !inBody.includes(field))
        .map(([name, schema]) => ({
          name,
          in: inPath(name) ? "path" : "query",
          required: required.includes(name),
          schema,
        })),
      requestBody: inBody.length > 0 ? { required: true, content: content(body) } : undefined,
      responses: {
        200: { description: summary, content: content(z.toJSONSchema(output, { io: "input" })) },
        default: { description: "What went wrong", content: content(z.toJSONSchema(failure)) },
      },
    };
    paths[path] = { ...paths[path], [method.toLowerCase()]: operation };
  }
  const components = { securitySchemes: { token: { type: "http", scheme: "bearer" } } };
  return {
    openapi: "3.1.0",
    info: { title: "soapcache admin API", version },
    security: [{ token: [] }],
    components,
    paths,
  };
}
