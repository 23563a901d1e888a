import type { Tally } from "../../cache/lookup/usage.js";

/** The time of one caller's provider call. It is counted under that caller's outcome, which is known only later. */
export class ProviderTime {
  ms: number | undefined;

  constructor(private answered = false) {}

  /** `background` gives the tally for a call that ends after its caller was answered, or that has no caller. */
  add(ms: number, background: () => Tally): void {
    if (this.answered) charge(background(), ms);
    else this.ms = ms;
  }

  countUnder(tally: Tally): void {
    this.answered = true;
    if (this.ms !== undefined) charge(tally, this.ms);
  }
}

function charge(tally: Tally, ms: number): void {
  tally.providerCalls++;
  tally.providerMs += ms;
}
