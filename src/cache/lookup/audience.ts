/** Somebody on whose behalf a live call is made. */
export interface Caller {
  /** Nobody is waiting: it is a refresh, a preload or a check. */
  inBackground?: boolean | undefined;
  /** Calls the listener if the caller goes away unanswered. */
  onLeave?: ((listener: () => void) => void) | undefined;
}

/** No caller waits for these calls, so nothing else bounds them. */
export const MOST_BACKGROUND_CALLS = 256;

const hasNone = async (): Promise<boolean> => false;

/** The callers of one live call. With none, it is a background call. */
export class Audience {
  /** It had callers, and they have all gone. */
  isDeserted = false;
  private waiting = 0;
  private hasEnded = false;
  private onDeserted: (() => void) | undefined;

  constructor(
    private readonly background: Set<Audience>,
    /** Whether its first caller could be given a copy instead. */
    public hasCopy: () => Promise<boolean>,
  ) {
    background.add(this);
  }

  get isWaiting(): boolean {
    return this.waiting > 0;
  }

  /** Counts a caller until they leave, or until the function returned is called. */
  join({ inBackground, onLeave }: Caller = {}): () => void {
    let isHere = !inBackground;
    const leave = (): void => {
      if (!isHere || this.hasEnded) return;
      isHere = false;
      if (--this.waiting > 0) return;
      this.isDeserted = true;
      this.background.add(this);
      this.onDeserted?.();
    };
    if (isHere) {
      this.waiting++;
      this.isDeserted = false;
      this.background.delete(this);
      onLeave?.(leave);
    }
    return leave;
  }

  /** For the call to end itself, if it costs too much to go on for the cache's sake. */
  whenDeserted(listener: (() => void) | undefined): void {
    this.onDeserted = listener;
    if (this.isDeserted) listener?.();
  }

  end(): void {
    this.hasEnded = true;
    // As with a flight's seat, so that no former copy of the set keeps the request alive.
    this.hasCopy = hasNone;
    this.background.delete(this);
  }
}
