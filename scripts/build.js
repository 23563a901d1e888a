// What the build needs beyond tsc: the dashboard as one script and one style sheet, and an executable command.
import { chmodSync } from "node:fs";
import { build } from "esbuild";

await build({
  entryPoints: ["dashboard/main.ts", "dashboard/main.css"],
  outdir: "dist/dashboard",
  bundle: true,
  minify: true,
  format: "esm",
});
chmodSync("dist/cli/main.js", 0o755);
