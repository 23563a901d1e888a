import { digestOf } from "../../base/digest.js";
import type { Derivation } from "../../cache/lookup/question.js";
import type { Limits } from "../../config/schema.js";
import { headerValue } from "../../formats/http/headers.js";
import type { Envelope } from "../../formats/soap/envelope.js";
import { inBytes, type Message, readMessage } from "../../formats/soap/message.js";
import { encode } from "../../formats/xml/decode.js";
import { applyEdits } from "../../formats/xml/edit.js";
import { XPathError } from "../../formats/xml/xpath.js";
import type { Entry, Listed, Listing, Value } from "../../storage/database/entry.js";
import { narrowingEdits, requireConsistent } from "../containment/derive.js";
import { listingsOf, probesOf } from "../containment/listings.js";
import { NotDerivable } from "../containment/nodes.js";
import { type ContainmentRule, contains, type Query, readQuery } from "../containment/query.js";
import { type Rows, readRows } from "../containment/rows.js";
import { afterEdits, type ReplyMeta, type StoredReply } from "../replies/stored-reply.js";
import { HEADER_NODES } from "../request.js";
import type { Service } from "../service.js";

/** What the entry of a search says of itself, beside the rest of its meta. */
export interface SearchMeta {
  /** Equal for requests that differ in nothing but their query. */
  family: string;
  query: Query;
  listings: Listing[];
}

/** About 10,000 rows of ten fields. */
const MOST_NODES = 250_000;

/** A request under a containment rule: it can be answered from broader replies, and its own can answer narrower ones. */
export class Search implements Derivation {
  private constructor(
    readonly query: Query,
    private readonly family: string,
    readonly rule: ContainmentRule,
    private readonly service: Service,
  ) {}

  /** `context` covers all that is not in the Body. A string says why the request takes no part. */
  static async of(
    request: Envelope,
    context: unknown,
    rule: ContainmentRule,
    service: Service,
  ): Promise<Search | string> {
    try {
      const { query, rest } = await readQuery(request, rule);
      return new Search(query, digestOf([service.name, context, rule.digest, rest]), rule, service);
    } catch (error) {
      return excuseFor(error);
    }
  }

  get meta(): SearchMeta {
    return { family: this.family, query: this.query, listings: listingsOf(this.family, this.query) };
  }

  probes(): Listing[] {
    return probesOf(this.family, this.query, this.rule);
  }

  fits(source: Listed): boolean {
    const { family, query } = source.meta as SearchMeta;
    return (
      family === this.family && contains(query, this.query) && !this.service.readSources?.peek(nameOf(source))?.unfit
    );
  }

  async derive(source: Entry): Promise<Value | undefined> {
    const { body, meta } = source as Entry<ReplyMeta & SearchMeta>;
    const rows = await this.rowsOf(source as Entry<ReplyMeta & SearchMeta>);
    if (!rows) return undefined;
    try {
      const edits = narrowingEdits(rows, meta.query, this.query, this.rule).sort((a, b) => a.start - b.start);
      const { start, end } = rows.span;
      const narrowed = encode(applyEdits(rows.text, edits), rows.encoding);
      const whole =
        end - start === body.length ? narrowed : Buffer.concat([body.subarray(0, start), narrowed, body.subarray(end)]);
      return { body: whole, meta: meta.echoes ? { ...meta, ...afterEdits(meta, inBytes(rows, edits, start)) } : meta };
    } catch (error) {
      excuseFor(error);
      return undefined;
    }
  }

  private rowsOf(source: Entry<ReplyMeta & SearchMeta>): Promise<Rows | undefined> {
    const cache = this.service.readSources;
    const name = nameOf(source);
    const known = cache?.get(name);
    if (known) return known.read;
    const read: Promise<Rows | undefined> = readWhole(source, this.service.limits)
      .then(async (reply) => {
        const rows = await readRows(reply, this.rule, source.meta.query);
        requireConsistent(rows, source.meta.query);
        return rows;
      })
      .catch((error: Error) => {
        const details = { operation: source.key.operation, cause: error.message };
        this.service.warnOnce("a reply cannot answer narrower queries", details);
        cache?.set(name, { read, bytes: 400, unfit: true });
        return undefined;
      });
    cache?.set(name, { read, bytes: 8 * source.body.length + 1000 });
    return read;
  }
}

/** A stored reply, with all of its Body in the tree if it is not too large to derive from. */
export function readWhole({ body, meta }: StoredReply, { depth }: Limits, lenient = false): Promise<Message> {
  const options = { maxDepth: depth, bodyNodes: MOST_NODES, headerNodes: HEADER_NODES, lenient };
  return readMessage(body, headerValue(meta.headers, "content-type"), options);
}

function nameOf({ key, requestedAt }: Listed): string {
  return `${key.id} ${requestedAt}`;
}

function excuseFor(error: unknown): string {
  if (error instanceof NotDerivable || error instanceof XPathError) return error.message;
  throw error;
}
