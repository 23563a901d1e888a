import type { Column } from "./traffic.js";

const WIDTH = 100;

export function percent(ratio: number): string {
  return `${Number((100 * ratio).toPrecision(ratio < 0.995 ? 2 : 3))}%`;
}

export function count(number: number, noun = ""): string {
  const rounded = Math.round(number);
  return `${rounded.toLocaleString("en")} ${noun}${noun && rounded !== 1 ? "s" : ""}`.trim();
}

export function roughDuration(ms: number): string {
  const units = { day: 86_400_000, hour: 3_600_000, minute: 60_000, second: 1000 };
  const [unit, size] = Object.entries(units).find(([, least]) => ms >= 2 * least) ?? [];
  return unit && size ? count(ms / size, unit) : `${count(ms)} ms`;
}

/** Such as "Rate, Total and 3 more". */
export function namesOf(columns: readonly Column[]): string {
  const names = [...new Set(columns.map(({ name, isFact }) => (isFact ? "its structure" : name)))];
  const shown = names.length > 4 ? [...names.slice(0, 3), `${names.length - 3} more`] : names;
  return new Intl.ListFormat("en-GB").format(shown);
}

/** For a terminal. Later lines are indented as far as `start` reaches. */
export function wrapped(text: string, start: string): string {
  const lines = text.match(new RegExp(`\\S(.{0,${WIDTH - start.length - 2}}\\S(?= |$)|\\S*)`, "g")) ?? [];
  return start + lines.join(`\n${" ".repeat(start.length)}`);
}
