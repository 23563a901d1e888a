import { LRUCache } from "lru-cache";
import { detach } from "../../base/detach.js";
import type { CallRequest } from "../request.js";
import type { Service } from "../service.js";
import { type Plan, planOf } from "./plan.js";
import type { Draft } from "./planner.js";
import {
  FIXED,
  isLiteral,
  type Layout,
  type Original,
  originalOf,
  type Print,
  printOf,
  Sightings,
  withFixedValues,
} from "./prints.js";
import { fieldAt, Shape, withValues } from "./shape.js";
import { guessContents, SlotGuesser } from "./slot-guesser.js";

const PLAN_OVERHEAD = 1400;
const FIELD_OVERHEAD = 300;
/** Past this many plans, a small request is remembered only when it comes again. Most never do. */
const TAKEN_AT_ONCE = 1000;
/** Larger requests seldom share a shape, and a shape keeps its tree. */
const LARGEST_SHAPED = 16 * 1024;

export type Recalled = Plan | Promise<Plan | undefined> | undefined;

interface Remembered {
  layout: Layout;
  plan: Plan;
  shape?: Shape;
}

/** Stands under a print that has fixed values. Its plans are remembered by its number and those values. */
interface Fork {
  layout: Layout;
  number: number;
  plan?: undefined;
  shape?: undefined;
}

/**
 * Remembers the plans of requests by their bytes, so that they need no XML parsing. A pattern guesses where values
 * stand, a full parse shows which of those may vary, and the plan is remembered by the bytes around them. That is done
 * twice: around the per-call values, for a repeated request, and around the Body's data too, for a new one.
 */
export class PlanMemo {
  private readonly plans: LRUCache<string, Remembered | Fork>;
  private readonly guessers = new WeakMap<Service, SlotGuesser>();
  private readonly sightings = new Sightings();
  private forks = 0;

  constructor(maxBytes: number) {
    this.plans = new LRUCache({
      maxSize: Math.max(1, Math.floor(maxBytes)),
      sizeCalculation: ({ layout, plan, shape }, print) =>
        print.length + 8 * layout.length + (plan ? sizeOf(plan) : 100) + (shape?.bytes ?? 0),
    });
  }

  get bytes(): number {
    return this.plans.calculatedSize;
  }

  /** Undefined, at once or in the end, if the request must be parsed. Not a promise if it has come before. */
  recall(service: Service, request: CallRequest): Recalled {
    if (request.pinned || request.stream) return undefined;
    const original = originalOf(service, request);
    const recalled =
      this.get(service, original) ?? (mayHaveShape(request) ? this.byShape(service, original) : undefined);
    if (!(recalled instanceof Promise)) return recalled;
    return recalled.then((plan) => {
      if (plan) this.set(request, plan);
      return plan;
    });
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
    const print = this.printOf(service, originalOf(service, request));
    const mustRepeat = this.plans.size > TAKEN_AT_ONCE && isLiteral(request.body);
    if (mustRepeat && !this.sightings.isRepeat(print.text)) return;
    const layout = print.guesses.map((guess) => fieldAt(guess, slots) ?? FIXED);
    // A plan from a shape has values that are cut from the request's text.
    this.keep(print, { layout, plan: planOf(plan, detach(plan.values)) });
  }

  /** Takes over the tree in the draft, the second time that its shape comes. */
  setShape(request: CallRequest, { plan, basis }: Draft): void {
    if (!basis || !mayHaveShape(request) || plan.bypass === "bad-expression") return;
    const print = shapePrintOf(originalOf(plan.service, request));
    const known = this.plans.get(print.text);
    if (!this.sightings.isRepeat(known && !known.plan ? withFixedValues(print, known) : print.text)) return;
    const shape = Shape.of(plan, basis, print.guesses);
    if (shape) this.keep(print, { layout: shape.layout, plan, shape });
  }

  /** The plan of a request that has come before, but for its per-call values. */
  private get(service: Service, original: Original): Plan | undefined {
    const print = this.printOf(service, original);
    const found = this.find(service, print);
    if (!found || print.guesses.length === 0) return found?.plan;
    return withValues(found.plan, found.layout, print.guesses);
  }

  /** The plan of a request that has the shape of earlier ones. */
  private byShape(service: Service, original: Original): Recalled {
    const print = shapePrintOf(original);
    return this.find(service, print)?.shape?.planFor(print.guesses);
  }

  private find(service: Service, print: Print): Remembered | undefined {
    let found = this.plans.get(print.text);
    if (found && !found.plan) found = this.plans.get(withFixedValues(print, found));
    if (!found?.plan) return undefined;
    return found.plan.service === service && found.plan.rulesVersion === service.rules.version ? found : undefined;
  }

  private keep(print: Print, remembered: Remembered): void {
    const { layout } = remembered;
    if (!layout.includes(FIXED)) return void this.plans.set(print.text, remembered);
    const known = this.plans.get(print.text);
    const fork = { layout, number: known && !known.plan ? known.number : ++this.forks };
    this.plans.set(print.text, fork);
    this.plans.set(withFixedValues(print, fork), remembered);
  }

  private printOf(service: Service, original: Original): Print {
    return printOf("request", original, this.guessers.get(service)?.guess(original.text) ?? []);
  }
}

function mayHaveShape({ pinned, stream, body }: CallRequest): boolean {
  return !pinned && !stream && body.length <= LARGEST_SHAPED;
}

function shapePrintOf(original: Original): Print {
  return printOf("shape", original, guessContents(original.text));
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
