import { type Logger, pino } from "pino";
import { type LogDestination, standardOutput } from "./log-output.js";

export type Log = Logger;
export const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** JSON lines, by default on standard output. */
export function createLog(level: LogLevel, destination: LogDestination = standardOutput()): Log {
  return pino(
    { level, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (name) => ({ level: name }) } },
    destination,
  );
}

/** Reports a lasting fault when it begins and when it ends, not at every attempt in between. */
export class Outage {
  private ongoing = false;

  constructor(
    private readonly log: Log,
    private readonly part: string,
  ) {}

  failed(cause: string): void {
    if (!this.ongoing) this.log.warn({ cause }, `${this.part} is failing`);
    this.ongoing = true;
  }

  recovered(): void {
    if (this.ongoing) this.log.info(`${this.part} works again`);
    this.ongoing = false;
  }
}
