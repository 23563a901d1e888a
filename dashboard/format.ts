const number = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

export function count(value: number | null): string {
  return value === null ? "–" : (value < 100_000 ? number : compact).format(value);
}

export function percent(ratio: number | null): string {
  return ratio === null ? "–" : `${number.format(100 * ratio)}%`;
}

/** For a share that may be well under one percent. */
export function fine(ratio: number): string {
  return `${Number((100 * ratio).toPrecision(2))}%`;
}

function scaled(value: number | null, units: [name: string, size: number][]): string {
  if (value === null) return "–";
  const [name, size] = units.findLast(([, least]) => value >= least) ?? (units[0] as [string, number]);
  return `${number.format(value / size)} ${name}`;
}

export function duration(ms: number | null): string {
  return scaled(ms, [
    ["ms", 1],
    ["s", 1000],
    ["min", 60_000],
    ["h", 3_600_000],
    ["d", 86_400_000],
  ]);
}

export function bytes(size: number | null): string {
  return scaled(size, [
    ["B", 1],
    ["KB", 2 ** 10],
    ["MB", 2 ** 20],
    ["GB", 2 ** 30],
  ]);
}

export function moment(iso: string): string {
  return new Date(iso).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}
