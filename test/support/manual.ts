import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./tools.js";

export const read = (file) => readFileSync(join(ROOT, file), "utf8");

/** The code blocks of a page that are in one language. */
export const blocks = (page, language) =>
  [...read(page).matchAll(new RegExp(`\`\`\`${language}\\n(.*?)\`\`\``, "gs"))].map((match) => match[1]);
