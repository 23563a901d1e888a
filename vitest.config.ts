import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: "test/support/global-setup.ts",
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 20_000, interval: 20 } },
    // Most tests wait on sockets and processes, so more workers than cores pay off.
    maxWorkers: 3,
    // Loading the source anew for each file would take a tenth of the run.
    isolate: false,
  },
});
