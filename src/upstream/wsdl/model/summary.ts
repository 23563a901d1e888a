import type { Snapshot } from "../snapshot.js";
import { modelOf } from "./model.js";
import type { Declaration, Type } from "./types.js";

export interface OperationSummary {
  name: string;
  /** The local name of the Body's first child, by which the config names the operation. */
  element: string;
  /** The local names of the elements that hold values in its request, in the Body and in the headers. */
  leaves: string[];
  /** A policy asks for WS-Addressing. */
  addressing: boolean;
}

/** One for each element, however many ports offer it. */
export async function summariseOperations(snapshot: Snapshot): Promise<OperationSummary[]> {
  const summaries = new Map<string, OperationSummary>();
  for (const { name, element, input, addressing } of (await modelOf(snapshot)).operations) {
    const earlier = summaries.get(element);
    summaries.set(element, {
      name: earlier?.name ?? name,
      element,
      leaves: [...new Set([...(earlier?.leaves ?? []), ...leavesOf([...input.parts, ...input.headers])])],
      addressing: !!earlier?.addressing || !!addressing,
    });
  }
  return [...summaries.values()];
}

function leavesOf(roots: Declaration[]): string[] {
  const leaves: string[] = [];
  const seen = new Set<Type>();
  const queue = [...roots];
  for (const declaration of queue) {
    const type = declaration.type();
    if (type.kind === "simple" || type.kind === "any" || (type.kind === "complex" && type.text)) {
      leaves.push(declaration.name.name);
    } else if (!seen.has(type)) {
      seen.add(type);
      if (type.kind === "array") queue.push(type.item);
      else queue.push(...[...type.fields.values()].flatMap(({ declarations }) => declarations));
    }
  }
  return leaves;
}
