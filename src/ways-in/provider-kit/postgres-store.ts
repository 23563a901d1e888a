import { digestOf, sha256 } from "../../base/digest.js";
import { packagePath } from "../../base/files.js";
import type { Subscription } from "../../formats/soap/cache-blocks.js";
import { createPool, json, type Sql } from "../../storage/database/database.js";
import {
  type Backoff,
  bucketOf,
  type Change,
  type Filed,
  MOST_NOTICES_AT_ONCE,
  type Notice,
  type SubscriptionStore,
} from "./store.js";

type Row = { id: string; attempts: number; expires: Date; subscription: Subscription };

/** Subscriptions that survive a restart, and that several provider processes share. */
export class PostgresSubscriptions implements SubscriptionStore {
  private readonly pool: Sql;
  private installing: Promise<unknown> | undefined;

  constructor(url: string) {
    this.pool = createPool(url, "provider", { query_timeout: 5, needs: "writes" });
  }

  async add(subscription: Filed): Promise<void> {
    const { serviceUri, operation, key, expires } = subscription;
    await this.installed();
    await this.pool`
      insert into soapcache_provider.subscriptions as s
      values (${digestOf([serviceUri, operation, key.serviceKey, key.messageKey])}, ${operation},
              ${sha256(bucketOf(key.messageKey))}, ${new Date(expires)}, ${json(subscription)}::text::jsonb)
      on conflict (id) do update set expires = greatest(s.expires, excluded.expires)`;
  }

  async notify({ operation, messageKey }: Change, now: number, dueAt: number): Promise<void> {
    await this.installed();
    await this.pool`
      with concerned as (
        delete from soapcache_provider.subscriptions
        where operation = ${operation}
          ${messageKey === undefined ? this.pool`` : this.pool`and bucket_digest in (${sha256(bucketOf(messageKey))}, ${sha256("")})`}
        returning expires, subscription
      )
      insert into soapcache_provider.notices (expires, subscription, due_at)
      select expires, subscription, ${new Date(dueAt)}::timestamptz from concerned where expires > ${new Date(now)}`;
  }

  async owedTo(serviceUri: string, now: number): Promise<Notice[]> {
    await this.installed();
    const rows = await this.pool<Row[]>`
      select id::text, attempts, expires, subscription from soapcache_provider.notices
      where subscription ->> 'serviceUri' = ${serviceUri} and expires > ${new Date(now)} limit ${MOST_NOTICES_AT_ONCE}`;
    return rows.map(toNotice);
  }

  async claimDue(now: number, { first, longest }: Backoff): Promise<Notice[]> {
    const at = new Date(now);
    await this.installed();
    const rows = await this.pool<Row[]>`
      update soapcache_provider.notices
      set attempts = attempts + 1,
          due_at = ${at}::timestamptz + least(${first}::float8 * 2 ^ least(attempts, 30), ${longest}) * interval '1 millisecond'
      where id = any(array(
        select id from soapcache_provider.notices where due_at <= ${at} and expires > ${at}
        limit ${MOST_NOTICES_AT_ONCE} for update skip locked))
      returning id::text, attempts, expires, subscription`;
    return rows.map(toNotice);
  }

  async remove(ids: readonly string[]): Promise<void> {
    await this.pool`delete from soapcache_provider.notices where id = any(${[...ids]}::bigint[])`;
  }

  async prune(now: number): Promise<void> {
    await this.installed();
    await this.pool`delete from soapcache_provider.subscriptions where expires <= ${new Date(now)}`;
    await this.pool`delete from soapcache_provider.notices where expires <= ${new Date(now)}`;
  }

  close(): Promise<void> {
    return this.pool.end({ timeout: 1 });
  }

  private installed(): Promise<unknown> {
    this.installing ??= this.pool
      .begin((sql) => sql.file(packagePath("sql/provider.sql")).simple())
      .catch((error: unknown) => {
        this.installing = undefined;
        throw error;
      });
    return this.installing;
  }
}

function toNotice({ subscription, expires, ...rest }: Row): Notice {
  return { ...subscription, ...rest, expires: expires.getTime() };
}
