import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { packagePath } from "../../dist/base/files.js";

/** The first release's command. It is built from git history, unless SOAPCACHE_RELEASE_1 names a built copy. */
export function releaseCli(lab) {
  const folder = process.env.SOAPCACHE_RELEASE_1 ?? build(join(lab.dir, "release"));
  return join(folder, "dist/cli/main.js");
}

function build(folder) {
  const [, commit] = /^1\s+(\w+)/m.exec(readFileSync(packagePath("test/upgrade/releases.txt"), "utf8"));
  console.error(`  Building the release from ${commit.slice(0, 7)} ...`);
  mkdirSync(folder);
  const input = execFileSync("git", ["archive", commit], { cwd: packagePath("."), maxBuffer: 2 ** 28 });
  execFileSync("tar", ["-x"], { cwd: folder, input });
  execFileSync("npm", ["ci", "--prefer-offline", "--include=dev", "--no-audit", "--no-fund"], { cwd: folder });
  return folder;
}
