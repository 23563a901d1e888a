import { isCommonName } from "../calls/replies/echoes.js";
import type { Column, Traffic } from "./traffic.js";

/** The shortest XPath that is safe for a field: its name alone, unless other fields have that name or well may. */
export function expressionFor({ side, path }: Pick<Column, "side" | "path">, { columns }: Traffic): string {
  const name = path.split("/").at(-1) as string;
  const standsElsewhere = (other: Column): boolean =>
    other.side === side && other.path.replace(/\/#.*/, "") !== path && other.path.split("/").includes(name);
  return isCommonName(name.replace(/^@/, "")) || name === "*" || columns.some(standsElsewhere)
    ? `/${path}`
    : `//${name}`;
}
