import { operationsOf, type Snapshot } from "../snapshot.js";
import { modelOf } from "./model.js";
import type { Declaration, Type } from "./types.js";

export interface OperationSummary {
  /** The local name of the Body's first child, by which the config names the operation. */
  element: string;
  /** The local names of the elements and attributes that hold values in its request, in the Body and the headers. */
  parameters: string[];
}

export interface Summary {
  /** One for each element, however many ports offer it. */
  operations: OperationSummary[];
  /** Why ports or bindings gave no operations. */
  problems: string[];
}

export async function summaryOf(snapshot: Snapshot): Promise<Summary> {
  const { operations, problems } = await modelOf(snapshot);
  const parameters = new Map<string, string[]>();
  for (const { element, input } of operations) {
    parameters.set(element, [...(parameters.get(element) ?? []), ...leavesOf([...input.parts, ...input.headers])]);
  }
  // A binding whose port type was not read still names its operations.
  const modelled = new Set(operations.map(({ name }) => name));
  for (const { name, element } of operationsOf(snapshot)) {
    if (!modelled.has(name) && !parameters.has(element)) parameters.set(element, []);
  }
  return {
    operations: [...parameters].map(([element, names]) => ({ element, parameters: [...new Set(names)] })),
    problems,
  };
}

function leavesOf(roots: Declaration[]): string[] {
  const leaves: string[] = [];
  const seen = new Set<Type>();
  const queue = [...roots];
  for (const declaration of queue) {
    const type = declaration.type();
    const holdsText = type.kind === "simple" || type.kind === "any" || (type.kind === "complex" && !!type.text);
    if (holdsText) leaves.push(declaration.name.name);
    if (seen.has(type)) continue;
    seen.add(type);
    if (type.kind === "array") queue.push(type.item);
    if (type.kind !== "complex") continue;
    leaves.push(...type.attributes.map(({ name }) => name.name));
    queue.push(...[...type.fields.values()].flatMap(({ declarations }) => declarations));
  }
  return leaves;
}
