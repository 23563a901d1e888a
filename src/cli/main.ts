#!/usr/bin/env node
import { describeError, UserError } from "../base/errors.js";
import { keepHeapSmall } from "../base/heap.js";
import { drainStandardOutput } from "../base/log-output.js";
import { buildProgram } from "./program.js";

// A reader such as `head` may close the pipe early. That must not end a running gateway.
process.stdout.on("error", () => undefined);

keepHeapSmall();

try {
  await buildProgram().parseAsync();
} catch (error) {
  const showStack = process.env.SOAPCACHE_DEBUG && !(error instanceof UserError);
  process.stderr.write(`soapcache: ${showStack ? (error as Error).stack : describeError(error)}\n`);
  process.exitCode = 1;
}

// A command's output waits for its reader for as long as it takes. A log must not keep a stopped gateway alive.
if (!(await drainStandardOutput())) process.exit();

// BullMQ keeps retrying a backend that is gone, so the event loop may never empty.
process.stdout.write("", () => process.stderr.write("", () => process.exit()));
