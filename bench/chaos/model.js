/** Other gateways follow an invalidation within this time. */
const FOLLOW_MS = 1000;
export const TIMEOUT_MS = 1000;

/** A gateway hands a reply to the queue, and a manager stores it, within this time. */
const LANDING_MS = 1500;
/** The prices of the books on every shelf. */
export const PRICES = [10, 20, 30, 40, 50, 60, 70, 80, 90];

export function readerOf(key) {
  return key.startsWith("price") ? "GetPrice" : key.startsWith("shelf") ? "GetShelf" : "Get";
}

export function invalidationOf(key) {
  return `<invalidate><serviceKey>${readerOf(key)}</serviceKey><messageKey>${key}</messageKey></invalidate>`;
}

/** What the callers were told and what was broken when. It judges every call once the run is over. */
export class Model {
  calls = [];
  faults = [];
  changes = new Map();
  /** For each spell of throttling, the reads that reached the provider. */
  throttled = [];

  /** The gateway answered a write, or acknowledged an invalidation, for this version. Only the latter is durable for sure. */
  changed(key, change) {
    this.changes.set(key, [...(this.changes.get(key) ?? []), { ...change, at: performance.now() }]);
  }

  /** Gives each violation as [what, the call]. */
  judge(longestWaitMs) {
    return this.calls.flatMap((call) => {
      const during = this.faults.filter(({ from, to }) => from <= call.ended && to >= call.began);
      // A merged call shares the fate of one that may have begun up to a timeout earlier. So does one that goes by a
      // trial call, and the provider's Retry-After is as long.
      const joinedFailure =
        /collapsed|provider-down|held-off/.test(call.cache ?? "") &&
        this.faults.some(
          ({ part, from, to }) => part === "provider" && from <= call.began && call.began <= to + TIMEOUT_MS,
        );
      const isExcused = joinedFailure || during.some(({ part }) => part === "provider" || part === call.gateway);
      const [, relatesTo, key, user, version] =
        /RelatesTo>([^<]*).*<Result>(\S+) (\S+) (\d+)<\/Result>.*Envelope>$/.exec(call.text ?? "") ?? [];
      const problems = [];
      if (!version && call.cache?.includes("; hit")) problems.push("a broken reply came from the cache");
      if (!version && !isExcused) problems.push("a call failed while the provider was up");
      if (version && (key !== call.key || user !== call.user || relatesTo !== call.id))
        problems.push("a reply for another key, user or call");
      if (version && call.most && pricesIn(call.text) !== PRICES.filter((price) => price <= call.most).join())
        problems.push("a reply with the wrong rows");
      if (version && Number(version) < this.leastVersion(call)) problems.push("an outdated reply");
      if (during.some(({ isStore }) => isStore) && !isExcused && call.ended - call.began > longestWaitMs)
        problems.push("a call waited for a dead part");
      return problems.map((problem) => [problem, { ...call, during: during.map(({ name }) => name) }]);
    });
  }

  /**
   * The versions that callers were given and the history lacks, each with the first call that got it. A fault that
   * destroys what was on its way excuses the replies of that time: those of a killed gateway, or of a lost primary.
   */
  missingFrom(history) {
    const given = new Map();
    for (const call of this.calls.toSorted((a, b) => a.ended - b.ended)) {
      const version = /<Result>([^<]*)<\/Result>.*Envelope>$/.exec(call.text ?? "")?.[1];
      if (version && call.operation.startsWith("Get") && !given.has(version)) given.set(version, call);
    }
    const isDestroyed = ({ gateway, began, ended }) =>
      this.faults.some(({ destroys, from, to }) => {
        if (destroys === "replies on their way") return ended >= from - LANDING_MS && began <= to;
        return destroys === gateway && ended >= from - LANDING_MS && began <= from;
      });
    const absent = [...given].filter(([version]) => !history.has(version)).map(([, call]) => call);
    return {
      given: given.size,
      destroyed: absent.filter(isDestroyed).length,
      missing: absent.filter((call) => !isDestroyed(call)),
    };
  }

  leastVersion({ key, gateway, began }) {
    const binds = (change) => {
      if (change.gateway === gateway) return change.at <= began;
      // One that rode on a reply while the database was down reaches the others once that is back.
      const outage =
        !change.durable &&
        this.faults.find(
          ({ part, from, to }) => part === "PostgreSQL" && from <= change.at + FOLLOW_MS && change.at <= to,
        );
      return (outage ? outage.to : change.at) + FOLLOW_MS <= began;
    };
    return Math.max(0, ...(this.changes.get(key) ?? []).filter(binds).map(({ version }) => version));
  }

  /** The longest call during faults of the database, the queue and the manager. */
  longestWait() {
    const waits = this.calls.filter((call) =>
      this.faults.some(({ isStore, from, to }) => isStore && from <= call.began && call.began <= to),
    );
    return waits.reduce((longest, { began, ended }) => Math.max(longest, ended - began), 0);
  }
}

function pricesIn(text) {
  return [...text.matchAll(/<price>(\d+)/g)].map(([, price]) => price).join();
}
