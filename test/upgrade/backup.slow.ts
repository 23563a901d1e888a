import { expect, onTestFinished, test } from "vitest";
import { track } from "../support/messages.js";
import { tracking } from "./support/services.js";
import { Site } from "./support/site.js";
import { CURRENT, RELEASES } from "./support/versions.js";
import { rowsLanded } from "./support/views.js";

const SERVICES = { tracking: tracking() };

test.each(RELEASES)("a dataDir of $name is backed up as it is, and upgraded by the restore", async (release) => {
  const site = new Site();
  await site.open();
  onTestFinished(() => site.close());
  site.configure(SERVICES);
  const old = await site.serve(release);
  for (let call = 0; call < 2; call++) await old.store("tracking", track("42"), { "Cache-Control": "max-age=0" });
  await rowsLanded(await site.cacheDatabase(release), "historical_cache", 2);
  await old.stop();

  await site.cli(CURRENT, "backup", "before.backup");
  const before = await site.json(release, "history", "tracking", "--key", "42");
  site.configure(SERVICES, { dataDir: "new" });
  await site.cli(CURRENT, "restore", "before.backup");
  const after = await site.json(CURRENT, "history", "tracking", "--key", "42");
  expect(after.diff).toEqual(before.diff);
  expect(after.versions).toMatchObject([
    before.versions[0],
    { validFrom: before.versions[1].validFrom, endReason: "invalidated" },
  ]);
});
