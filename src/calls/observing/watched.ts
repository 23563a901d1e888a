import { digestOf } from "../../base/digest.js";
import type { Config } from "../../config/schema.js";
import { Secrets } from "../../config/secrets.js";
import { type ObservedBatch, OUTCOME, packFields } from "../../storage/database/observations.js";
import { looksRandom } from "../keys/secret-names.js";
import { describeReply, describeRequest, type Forwarded, type Roots } from "./describe.js";
import { Fields } from "./fields.js";
import { Path } from "./paths.js";
import { type QuestionCounts, Sampler } from "./sampler.js";

/** What a service's digests are keyed with. It never enters the database. */
export function observingKey(config: Pick<Config, "secret" | "dataDir">, service: string): string {
  return new Secrets(config).derive("observe", service).slice(0, 32);
}

/** One operation that is being observed: it turns calls into observations, and holds them until they are taken. */
export class Watched {
  /** The share of its calls that the database keeps. */
  share = 1;
  /** Until then it may be a name that some caller made up. */
  hasAnswered = false;
  bytes = 0;
  private readonly id: number;
  private readonly roots: Roots = { ...Path.roots(), vary: new Set() };
  private readonly sampler: Sampler;
  private calls: ObservedBatch["calls"] = [];
  private paths = new Set<Path>();
  private upstream: string | null = null;

  constructor(
    private readonly names: { service: string; operation: string },
    private readonly key: string,
    counts: QuestionCounts,
  ) {
    this.id = Number.parseInt(digestOf([names.service, names.operation]).slice(0, 12), 16);
    this.sampler = new Sampler(this.id % 2 ** 32, counts);
  }

  /** Throws XPathError. */
  async observe(call: Forwarded): Promise<void> {
    const { at, ms, plan } = call;
    const fields = new Fields(this.key, at);
    await describeRequest(call, this.roots, fields);
    const asked = await fields.take();
    const rank = this.sampler.rankOf(asked);
    const { share } = this;
    if (rank >= share) return;

    const outcome = await describeReply(call, this.roots, fields);
    this.hasAnswered ||= outcome === OUTCOME.result || call.reply?.status === 200;
    if (!this.hasAnswered) return;
    const all = new Map([...asked, ...(await fields.take())]);
    for (const path of all.keys()) this.paths.add(path);
    const packed = packFields([...all.values()]);
    this.calls.push({ at, ms, rank, share, outcome, fields: packed });
    this.bytes += packed.length + 200;
    const { upstream } = plan.service;
    const mayHoldSecret = upstream.href !== upstream.origin + upstream.pathname || /[;=]/.test(upstream.pathname);
    this.upstream = mayHoldSecret || looksRandom(upstream.pathname) ? null : upstream.href;
  }

  /** It may have no calls: its share is still worth asking for. */
  take(): ObservedBatch {
    const { id, names, upstream, calls } = this;
    const paths = Object.fromEntries([...this.paths].map(({ number, text }) => [number, text]));
    [this.calls, this.paths, this.bytes] = [[], new Set(), 0];
    return { id, ...names, upstream, paths, calls };
  }
}
