import { digestOf } from "../../base/digest.js";
import {
  type ContainmentConfig,
  type ContainmentInput,
  containment,
  expressionProblems,
} from "../../config/containment.js";
import { mainProblem } from "../../config/values.js";
import { ProtocolError } from "../../formats/soap/cache-blocks.js";
import { prefixesIn } from "../../formats/xml/canonical.js";
import { escapeXml } from "../../formats/xml/edit.js";
import { childElements, type Element, textOf } from "../../formats/xml/tree.js";

// A containment rule in a ResponseCache header: each key of the config's form is an element or an attribute, and a
// list is a repeated element. The members of `filters` are named `filter`.

export interface SentRule {
  rule: ContainmentConfig;
  namespaces: Record<string, string>;
  /** Taken once, since the database gives the keys back in another order. */
  digest: string;
}

/** Throws ProtocolError. */
export function readContainment(element: Element): SentRule {
  const namespaces: Record<string, string> = {};
  const read = (part: Element): unknown => {
    const members: [string, unknown][] = [...part.attributes]
      .filter(({ namespaceURI }) => !namespaceURI)
      .map(({ name, value }) => [name, value]);
    for (const text of [textOf(part), ...members.map(([, value]) => value as string)])
      Object.assign(namespaces, Object.fromEntries(prefixesIn(text, part)));
    members.push(
      ...childElements(part).map((child): [string, unknown] => [
        child.localName === "filter" ? "filters" : `${child.localName}`,
        read(child),
      ]),
    );
    if (members.length === 0) return textOf(part);
    const merged = new Map<string, unknown>();
    for (const [name, value] of members) merged.set(name, merged.has(name) ? [merged.get(name), value].flat() : value);
    return Object.fromEntries(merged);
  };
  const rule = checked(read(element), namespaces);
  return { rule, namespaces, digest: digestOf([rule, namespaces]) };
}

/** Throws ProtocolError. */
export function writeContainment(rule: ContainmentInput): string {
  checked(rule, {});
  const write = (name: string, value: unknown): string => {
    if (value === undefined) return "";
    if (Array.isArray(value)) return value.map((item) => write(name, item)).join("");
    const tag = name === "filters" ? "filter" : name;
    const content =
      typeof value === "object"
        ? Object.entries(value as object)
            .map((member) => write(...member))
            .join("")
        : escapeXml(String(value));
    return `<${tag}>${content}</${tag}>`;
  };
  return write("containment", rule);
}

function checked(given: unknown, namespaces: Record<string, string>): ContainmentConfig {
  const parsed = containment.safeParse(given);
  if (!parsed.success) throw new ProtocolError(`containment: ${mainProblem(parsed.error).text}`);
  const [problem] = expressionProblems(parsed.data, namespaces);
  if (problem) throw new ProtocolError(`containment: ${problem.path.join(".")} ${problem.message}`);
  return parsed.data;
}
