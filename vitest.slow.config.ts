import { defineConfig } from "vitest/config";
import { USUAL } from "./vitest.config.js";

// The suites that need other stacks or older releases. A path picks one: vitest run --config vitest.slow.config.ts test/upgrade/
export default defineConfig({
  test: { ...USUAL, include: ["test/**/*.slow.ts"], testTimeout: 120_000, hookTimeout: 120_000 },
});
