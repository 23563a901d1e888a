import { inspect, isDeepStrictEqual } from "node:util";
import { deserialize, serialize } from "node:v8";
import { sha256 } from "../../base/digest.js";
import type { Storable } from "../../cache/lookup/flights.js";
import type { Value } from "../../storage/database/entry.js";

/** Newer versions of Node read what older ones wrote, but not the reverse. So this is part of the key. */
export const FORMAT = serialize(null)[1];

/** A result as it is stored, or undefined if it would not come back equal, like a function or a class's instance. */
export function pack(result: unknown): Pick<Storable<unknown>, "value" | "text" | "content"> | undefined {
  try {
    const body = serialize(result);
    if (!isDeepStrictEqual(deserialize(body), result)) return undefined;
    return {
      value: { body, meta: {} },
      text: inspect(result, { depth: 6 }).slice(0, 65_536).toWellFormed(),
      content: sha256(body),
    };
  } catch {
    return undefined;
  }
}

/** Each caller gets a copy of its own. A Buffer in the result would otherwise be a view of the entry's bytes. */
export function unpack<T>({ body }: Value): T {
  return deserialize(Buffer.from(body));
}
