import { defineConfig } from "vitest/config";

/** These start many processes, make thousands of calls or wait on real timers. `npm test` leaves them to `npm run test:long`. */
const LONG = [
  "test/advice/{population,verdicts}.test.ts",
  "test/app/slow-log-reader.test.ts",
  "test/app/workers/workers.test.ts",
  "test/cache/manager/manager.test.ts",
  "test/cache/sources/{postgres,probe,triggers}.test.ts",
  "test/calls/containment/random-queries.test.ts",
  "test/cli/{advise,backup,check-live,commands,requests}.test.ts",
  "test/deploy/compose.test.ts",
  "test/docs/manual.test.ts",
  "test/storage/database/database.test.ts",
  "test/storage/database/no-embedded.test.ts",
  "test/storage/queue/contract.test.ts",
  "test/upstream/{guard,reach}.test.ts",
  "test/upstream/wsdl/serving.test.ts",
  "test/ways-in/admin/dashboard.test.ts",
  "test/ways-in/bridge/sql-functions.test.ts",
];

export const USUAL = {
  globalSetup: "test/support/global-setup.ts",
  testTimeout: 60_000,
  hookTimeout: 60_000,
  expect: { poll: { timeout: 20_000, interval: 20 } },
  // Most tests wait on sockets and processes, so more workers than cores pay off.
  maxWorkers: 3,
  // Loading the source anew for each file would take a tenth of the run.
  isolate: false,
};

export default defineConfig({
  test: {
    projects: [
      { test: { ...USUAL, name: "quick", include: ["test/**/*.test.ts"], exclude: LONG } },
      { test: { ...USUAL, name: "long", include: LONG } },
    ],
  },
});
