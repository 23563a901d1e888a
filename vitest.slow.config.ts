import { defineConfig } from "vitest/config";
import usual from "./vitest.config.js";

// The suites that `npm test` leaves out. A path picks one: vitest run --config vitest.slow.config.ts test/upgrade/
export default defineConfig({
  test: { ...usual.test, include: ["test/**/*.slow.ts"], testTimeout: 120_000, hookTimeout: 120_000 },
});
