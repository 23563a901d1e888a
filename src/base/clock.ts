/** Wall-clock time in milliseconds since the epoch. Passed in, so that tests move it instead of sleeping. */
export interface Clock {
  now(): number;
}

export const systemClock: Clock = { now: () => Date.now() };
