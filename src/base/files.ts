import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** The path of a file shipped in the package, such as `sql/` or `wsdl/tracking.wsdl`. */
export function packagePath(relative: string): string {
  return fileURLToPath(new URL(`../../${relative}`, import.meta.url));
}

export function packageVersion(): string {
  return JSON.parse(readFileSync(packagePath("package.json"), "utf8")).version;
}
