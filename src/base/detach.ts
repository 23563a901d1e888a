/** A copy of a text, or of plain data. In V8 a substring keeps its whole message alive, and a copy does not. */
export function detach<T>(value: T): T {
  // To slice a joined text, V8 first copies it into one piece.
  if (typeof value === "string") return ` ${value}`.slice(1) as T;
  if (Array.isArray(value) && value.length === 0) return value;
  return JSON.parse(JSON.stringify(value));
}
