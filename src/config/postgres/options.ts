// The `options` keyword: a server's command line, such as `-c search_path=app --work-mem=8MB`.

/** The settings that it makes, and the words that make none, such as a hosting service's `endpoint=…`. */
export function settingsInOptions(options: string): { settings: Record<string, string>; rest: string[] } {
  const words = (options.match(/(?:[^\s\\]|\\.)+/gs) ?? []).map((word) => word.replace(/\\(.)/gs, "$1"));
  const settings: Record<string, string> = {};
  const rest: string[] = [];
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    const [, name, value = ""] = /^-[c-]([^=]+)=(.*)$/s.exec(word === "-c" ? word + words.shift() : word) ?? [];
    if (name) settings[name.replaceAll("-", "_")] = value;
    else rest.push(word);
  }
  return { settings, rest };
}

export function asOptions(settings: Readonly<Record<string, string>>): string[] {
  return Object.entries(settings).map(([name, value]) => `-c ${`${name}=${value}`.replace(/[\s\\]/g, "\\$&")}`);
}
