import { expect, test, vi } from "vitest";
import { TreeBuilder } from "../../../src/formats/xml/tree.js";
import { Expression } from "../../../src/formats/xml/xpath.js";

test("an expression is not blamed for time in which the process did not run", () => {
  const { document } = new TreeBuilder();
  const suspend = () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000);
  const firstChild = vi.fn().mockImplementationOnce(suspend);
  Object.defineProperty(document, "firstChild", { get: firstChild });
  const cpu = vi.spyOn(process, "cpuUsage").mockReturnValue({ user: 0, system: 0 });
  expect(new Expression("count(//a) = 0").holds(document)).toBe(true);

  firstChild.mockImplementationOnce(suspend);
  cpu.mockReturnValue({ user: 75_000, system: 0 });
  expect(() => new Expression("count(//a) = 0").holds(document)).toThrow("longer than 75 ms");
  cpu.mockRestore();
});
