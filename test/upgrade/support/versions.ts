import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import { ROOT } from "../../support/tools.js";

/** A built copy of the package, known only by what its package.json makes public. */
function versionIn(folder, name) {
  const manifest = resolve(folder, "package.json");
  const cli = existsSync(manifest) && resolve(folder, JSON.parse(readFileSync(manifest, "utf8")).bin.soapcache);
  if (!cli || !existsSync(cli)) throw new Error(`${folder} holds no build of ${name}; run "npm ci" there`);
  return { name, cli, exported: (specifier) => createRequire(manifest).resolve(specifier) };
}

function release(number) {
  const variable = `SOAPCACHE_RELEASE_${number}`;
  const folder = process.env[variable];
  if (!folder) throw new Error(`${variable} is not set; run .ci/upgrade-check, which builds the release`);
  return versionIn(folder, `release ${number}`);
}

export const CURRENT = versionIn(ROOT, "the current code");
export const RELEASES = readFileSync(join(ROOT, "test/upgrade/releases.txt"), "utf8").match(/^\d+/gm).map(release);
