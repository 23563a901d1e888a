/** A call that the gateway keeps from its provider. */
export class NotSent extends Error {
  constructor(
    readonly reason: "held-off" | "throttle" | "overloaded",
    /** What stood in its way, for the fault. */
    why: string,
    readonly retryAfterMs: number,
    /** Another caller with the same key might have fared better. */
    readonly forCallerAlone = false,
  ) {
    super(why);
  }
}
