import { LRUCache } from "lru-cache";
import { LARGE, sha256, sha256InTurns } from "../../base/digest.js";
import type { CallRequest } from "../request.js";
import type { Service } from "../service.js";
import type { Plan } from "./plan.js";
import { type Guess, SlotGuesser } from "./slot-guesser.js";

/** V8 hashes a string of over 16 KB by its length alone, and long ones cost memory. */
const LONGEST_LITERAL = 4096;
/** Per-call values are looked for in this much of a request. */
const WINDOW = 64 * 1024;
const PLAN_OVERHEAD = 1400;
const FIELD_OVERHEAD = 300;
/** Past this many plans, a small request is remembered only when it comes again. Most never do. */
const TAKEN_AT_ONCE = 1000;
const SIGHTINGS = 2 ** 16;

/** For each guessed value, the plan's field that it is. -1 for one that only looks like a per-call value. */
type Layout = readonly number[];

interface Remembered {
  layout: Layout;
  /** Undefined where some guesses are wrong. The plan is then remembered with their values too. */
  plan?: Plan;
}

/**
 * Remembers the plans of requests by their bytes, so that a repeated request needs no XML parsing. Where a full parse
 * has shown the guesses at its per-call values to be right, the plan is remembered by the bytes around them.
 */
export class PlanMemo {
  private readonly plans: LRUCache<string, Remembered>;
  private readonly guessers = new WeakMap<Service, SlotGuesser>();
  /** Checksums of recent prints, each in the place that its low bits name. */
  private readonly sightings = new Uint32Array(SIGHTINGS);

  constructor(maxBytes: number) {
    this.plans = new LRUCache({
      maxSize: Math.max(1, Math.floor(maxBytes)),
      sizeCalculation: ({ plan, layout }, print) => print.length + 8 * layout.length + (plan ? sizeOf(plan) : 100),
    });
  }

  get bytes(): number {
    return this.plans.calculatedSize;
  }

  /** A promise if the request is too large to look up at once. */
  prepare({ body }: CallRequest): Promise<unknown> | undefined {
    if (body.length <= LARGE || digests.has(body)) return undefined;
    return sha256InTurns(body.subarray(WINDOW)).then((digest) => digests.set(body, `#${digest}`));
  }

  get(service: Service, request: CallRequest): Plan | undefined {
    if (request.pinned || request.stream) return undefined;
    const { print, guesses } = this.printOf(service, request);
    let found = this.plans.get(print);
    if (found && !found.plan) found = this.plans.get(withWrongGuesses(print, guesses, found.layout));
    const plan = found?.plan;
    if (!found || plan?.service !== service || plan.rulesVersion !== service.rules.version) return undefined;
    if (guesses.length === 0) return plan;

    const values = [...plan.values];
    for (const [at, field] of found.layout.entries()) if (field !== -1) values[field] = (guesses[at] as Guess).value;
    return { ...plan, values };
  }

  set(request: CallRequest, plan: Plan): void {
    // A time limit may have struck because the machine was busy.
    if (request.pinned || request.stream || plan.bypass === "bad-expression") return;
    const { service, slots, fields } = plan;
    if (slots.length > 0) {
      const guesser = this.guessers.get(service) ?? new SlotGuesser();
      this.guessers.set(service, guesser);
      guesser.learn(slots.map(({ field }) => fields[field]?.name ?? ""));
    }
    const { print, guesses } = this.printOf(service, request);
    const mustRepeat = this.plans.size > TAKEN_AT_ONCE && request.body.length <= LONGEST_LITERAL;
    if (mustRepeat && !this.wasSighted(print)) return;
    const layout = guesses.map(
      ({ start, value }) =>
        slots.find((slot) => slot.start === start && slot.end === start + value.length)?.field ?? -1,
    );
    if (layout.includes(-1)) {
      this.plans.set(print, { layout });
      this.plans.set(withWrongGuesses(print, guesses, layout), { layout, plan });
    } else this.plans.set(print, { layout, plan });
  }

  private wasSighted(print: string): boolean {
    const checksum = Number.parseInt(sha256(print).slice(0, 8), 16);
    const before = this.sightings[checksum % SIGHTINGS];
    this.sightings[checksum % SIGHTINGS] = checksum;
    return before === checksum;
  }

  /** The request without its guessed values. Their places come first, so that the pieces cannot run together. */
  private printOf(service: Service, request: CallRequest): { print: string; guesses: readonly Guess[] } {
    const { body } = request;
    const text = body.toString("latin1", 0, WINDOW);
    const guesses = this.guessers.get(service)?.guess(text) ?? NO_GUESSES;
    let [places, pieces, at] = ["", "", 0];
    for (const { start, value } of guesses) {
      pieces += text.slice(at, start);
      places += `@${pieces.length}`;
      at = start + value.length;
    }
    const rest = body.length > WINDOW ? digestOfRest(body) : "";
    const print = `${headOf(service, request)}\n${rest}${places}=${pieces}${text.slice(at)}`;
    return { print: print.length > LONGEST_LITERAL ? sha256(print) : print, guesses };
  }
}

const NO_GUESSES: readonly Guess[] = [];

/** No print starts with a space, and no guessed value holds a line break. */
function withWrongGuesses(print: string, guesses: readonly Guess[], layout: Layout): string {
  const values = guesses.map(({ value }, at) => (layout[at] === -1 ? value : "")).join("\n");
  return ` ${values.length > LONGEST_LITERAL ? sha256(values) : values}\n\n${print}`;
}

/** All but the body that a plan depends on. No header holds a line break, so the parts cannot run together. */
function headOf({ name, rules }: Service, { path, headers }: CallRequest): string {
  let head = `${name} ${path}\n`;
  for (let at = 0; at < headers.length; at += 2) {
    const header = headers[at] as string;
    if (rules.plansBy(header)) head += `${header}:${headers[at + 1]}\n`;
  }
  return head;
}

const digests = new WeakMap<Buffer, string>();

/** A request is looked up and then remembered, and hashing a large one takes a while. */
function digestOfRest(body: Buffer): string {
  const digest = digests.get(body) ?? `#${sha256(body.subarray(WINDOW))}`;
  digests.set(body, digest);
  return digest;
}

function sizeOf({ operation, fields, values, secrets, cached, writes }: Plan): number {
  const named = [...secrets, ...(cached?.unkeyed ?? [])];
  const texts = [
    ...[operation?.expandedName, operation?.expandedName, cached?.key.serviceKey, cached?.key.messageKey],
    ...[...values, ...fields.map(({ id }) => id), ...named.map(({ name, value }) => name + value)],
    ...[...(cached?.key.reads ?? []), ...(writes?.labels ?? [])],
    cached?.derivation && JSON.stringify(cached.derivation.query),
  ];
  const characters = texts.reduce((sum, text) => sum + (text?.length ?? 0), 0);
  return PLAN_OVERHEAD + FIELD_OVERHEAD * fields.length + 100 * named.length + 2 * characters;
}
