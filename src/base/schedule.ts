import { Cron } from "croner";

/** Gives the first time after another that a cron pattern names. That is slow, so an answer serves while it holds. */
export function scheduleOf({ cron, timezone }: { cron: string; timezone: string }): (time: number) => number {
  const schedule = new Cron(cron, { timezone });
  let known = { from: 0, next: 0 };
  return (time) => {
    if (time < known.from || time >= known.next) {
      known = { from: time, next: schedule.nextRun(new Date(time))?.getTime() ?? Number.POSITIVE_INFINITY };
    }
    return known.next;
  };
}
