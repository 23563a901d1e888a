-- Every change to the entries is one call of one function, under one lock. A client that freezes between two
-- statements therefore cannot hold the lock, and an invalidation cannot slip between a check and a write.

create function soapcache_private.lock_writes() returns void language sql as $$
  select pg_advisory_xact_lock(hashtext('soapcache'), 1)
$$;

-- A reply on its way to the table, as the queue carries it. Times are milliseconds since 1970; null is never.
create type soapcache_private.wire_record as (
  id text, service text, operation text, "serviceKey" text, "messageKey" text, variant text, reach text, reads text[],
  epoch bigint, "requestedAt" float8, "storedAt" float8, "expiresAt" float8, "staleUntil" float8,
  meta jsonb, body text, text text, content text, history integer, refresh jsonb
);

create type soapcache_private.arrival as (
  entry soapcache_private.entries, epoch bigint, content text, history integer, refresh jsonb
);

create function soapcache_private.from_ms(ms float8) returns timestamptz language sql immutable as $$
  select coalesce(to_timestamp(ms / 1000), 'infinity')
$$;

create function soapcache_private.to_ms(at timestamptz) returns float8 language sql immutable as $$
  select case when isfinite(at) then extract(epoch from at - timestamptz '1970-01-01 00:00:00+00')::float8 * 1000 end
$$;

-- A message key that is a provider's own value, not a digest or a list that the gateway made.
create function soapcache_private.is_plain(message_key text) returns boolean language sql immutable as $$
  select message_key !~ '^(sha256:[0-9a-f]{64}$|\[")'
$$;

-- The same rule as covers() in src/store/entry.ts.
create function soapcache_private.covers(
  i soapcache_private.invalidations,
  service text, operation text, service_key text, message_key text, reach text, reads text[]
) returns boolean language sql immutable as $$
  select case when i.labels is not null then coalesce(i.labels && reads, false) else
    i.service = service
    and (i.operation is null or i.operation = operation)
    and (i.service_key is null or i.service_key = service_key)
    and (i.message_key is null or i.message_key = message_key or reach = 'broad'
      or (reach = 'unnamed' and soapcache_private.is_plain(i.message_key)))
  end
$$;

-- The only way out of the table. The caller holds the write lock.
create function soapcache_private.remove(ids bytea[], reason text, at timestamptz) returns bigint language sql as $$
  with gone as (
    delete from soapcache_private.entries where id = any(ids) returning id, stale_until
  ), unused as (
    delete from soapcache_private.usage where id = any(ids) returning bytes
  ), unscheduled as (
    delete from soapcache_private.refreshes where id = any(ids)
  ), ended as (
    update soapcache_private.history h
    set valid_to = greatest(least(at, gone.stale_until), h.last_seen_at + interval '1 microsecond',
                            h.valid_from + interval '1 microsecond'),
        end_reason = case when gone.stale_until <= at then 'expired' else reason end
    from gone where h.id = gone.id and h.valid_to is null
  ), counted as (
    update soapcache_private.state
    set entry_count = entry_count - (select count(*) from gone),
        entry_bytes = entry_bytes - (select coalesce(sum(bytes), 0) from unused)
    where cardinality(ids) > 0
  )
  select count(*) from gone
$$;

-- Logs invalidations, removes what they cover, and returns how many entries that was. One seen before is skipped.
create function soapcache_private.invalidate(requests jsonb) returns bigint language plpgsql as $$
declare
  request jsonb;
  i soapcache_private.invalidations;
  last_epoch bigint;
  ids bytea[];
  removed bigint := 0;
begin
  perform soapcache_private.lock_writes();
  -- The provider will not send it again, so it must outlive a crash whatever the server's default.
  if current_setting('synchronous_commit') = 'off' then set local synchronous_commit = on; end if;
  select epoch into last_epoch from soapcache_private.state;

  for request in select jsonb_array_elements(requests) loop
    insert into soapcache_private.invalidations
    select last_epoch + 1, r.id, soapcache_private.from_ms(r.at), r.service, r.operation, r."serviceKey", r."messageKey",
           r.labels, coalesce(r.erase, false)
    from jsonb_to_record(request) r (
      id uuid, at float8, service text, operation text, "serviceKey" text, "messageKey" text, labels text[], erase boolean
    )
    on conflict (id) do nothing returning * into i;
    continue when not found;
    last_epoch := i.epoch;

    -- Each branch only narrows the search to an index. covers() decides.
    select array_agg(id) into ids from (
      select * from soapcache_private.entries where i.labels is not null and reads && i.labels and reads is not null
      union all
      select * from soapcache_private.entries where i.message_key is null and service = i.service
      union all
      select * from soapcache_private.entries
      where service = i.service and left(message_key, 200) = left(i.message_key, 200)
      union all
      select * from soapcache_private.entries
      where i.message_key is not null and i.service_key is null and reach <> 'named' and service = i.service
      union all
      select * from soapcache_private.entries
      where i.message_key is not null and reach <> 'named' and service = i.service
        and left(service_key, 200) = left(i.service_key, 200)
    ) e where soapcache_private.covers(i, e.service, e.operation, e.service_key, e.message_key, e.reach, e.reads);
    if ids is not null then removed := removed + soapcache_private.remove(ids, 'invalidated', i.at); end if;

    -- History has no second copy, so only versions with the very key are erased.
    if i.erase then
      delete from soapcache_private.history h
      where h.message_key = i.message_key
        and soapcache_private.covers(i, h.service, h.operation, h.service_key, h.message_key, 'named', null);
    end if;
  end loop;

  update soapcache_private.state set epoch = last_epoch where epoch < last_epoch;
  if found then perform pg_notify('soapcache', ''); end if;
  return removed;
end
$$;

create function soapcache_private.add_version(
  a soapcache_private.arrival, valid_from timestamptz, valid_to timestamptz, end_reason text
) returns void language sql as $$
  insert into soapcache_private.history
  select e.id, valid_from, valid_to, end_reason, e.stored_at, e.stored_at, e.service, e.operation, e.service_key,
         e.message_key, e.variant, e.reach, a.content, e.body, e.body_text
  from (select (a.entry).*) e
$$;

-- History for a reply that becomes the current entry.
create function soapcache_private.continue_history(a soapcache_private.arrival) returns void language plpgsql as $$
declare
  e soapcache_private.entries := a.entry;
  latest soapcache_private.history;
  begins timestamptz;
begin
  select * into latest from soapcache_private.history where id = e.id order by valid_from desc limit 1;
  if latest.valid_to is null and latest.content = a.content then
    update soapcache_private.history set last_seen_at = greatest(last_seen_at, e.stored_at)
    where id = e.id and valid_from = latest.valid_from;
    return;
  end if;

  -- Gateways' clocks differ, and versions must not overlap.
  begins := greatest(e.stored_at, latest.valid_to, latest.valid_from + interval '1 microsecond');
  update soapcache_private.history set valid_to = begins, end_reason = 'replaced'
  where id = e.id and valid_from = latest.valid_from and valid_to is null;
  if a.history > 0 then perform soapcache_private.add_version(a, begins, null, null); end if;
end
$$;

-- History for a reply that was overtaken in the queue: by a newer one, an invalidation, or its own expiry.
-- Callers were given it, so it takes its place in the past.
create function soapcache_private.backfill_history(a soapcache_private.arrival, ends timestamptz, reason text)
returns void language plpgsql as $$
declare
  e soapcache_private.entries := a.entry;
  at timestamptz := e.stored_at;
  around soapcache_private.history;
  next soapcache_private.history;
begin
  if a.history = 0 or ends <= at then return; end if;
  select * into around from soapcache_private.history where id = e.id and valid_from <= at
  order by valid_from desc limit 1;
  select * into next from soapcache_private.history where id = e.id and valid_from > at order by valid_from limit 1;
  if next.content = a.content and next.first_seen_at <= at then return; end if;

  if around.id is not null and coalesce(around.valid_to, 'infinity') > at then
    if around.content = a.content then
      update soapcache_private.history set last_seen_at = greatest(last_seen_at, at)
      where id = e.id and valid_from = around.valid_from;
      return;
    end if;
    if at in (around.valid_from, around.last_seen_at) or (around.valid_to is null and around.last_seen_at < at) then
      return;
    end if;

    update soapcache_private.history
    set valid_to = at, end_reason = 'replaced', last_seen_at = case when last_seen_at > at then first_seen_at else last_seen_at end
    where id = e.id and valid_from = around.valid_from;
    if around.last_seen_at > at then
      -- The older content was seen again later, so that version resumes.
      next := around;
      next.valid_from := around.last_seen_at;
      next.first_seen_at := around.last_seen_at;
      insert into soapcache_private.history select next.*;
    elsif around.valid_to < ends then
      ends := around.valid_to;
      reason := around.end_reason;
    end if;
  end if;

  if next.valid_from <= ends and (next.valid_from < ends or reason = 'replaced') then
    if next.content = a.content then
      update soapcache_private.history set valid_from = at, first_seen_at = at
      where id = e.id and valid_from = next.valid_from;
      return;
    end if;
    ends := next.valid_from;
    reason := 'replaced';
  end if;
  if isfinite(ends) then perform soapcache_private.add_version(a, at, ends, reason); end if;
end
$$;

-- Makes replies the current entries. Their ids differ.
create function soapcache_private.put(arrivals soapcache_private.arrival[]) returns void language sql as $$
  with stored as (
    insert into soapcache_private.entries select (a.entry).* from unnest(arrivals) a
    on conflict (id) do update set
      reach = excluded.reach, reads = excluded.reads, requested_at = excluded.requested_at,
      stored_at = excluded.stored_at, expires_at = excluded.expires_at, stale_until = excluded.stale_until,
      meta = excluded.meta, body = excluded.body, body_text = excluded.body_text
  ), sized as (
    select (a.entry).id, (a.entry).stored_at, length((a.entry).body) as bytes,
           (select bytes from soapcache_private.usage where id = (a.entry).id) as old_bytes
    from unnest(arrivals) a
  ), used as (
    insert into soapcache_private.usage (id, bytes, last_used_at) select id, bytes, stored_at from sized
    on conflict (id) do update
    set bytes = excluded.bytes, last_used_at = greatest(usage.last_used_at, excluded.last_used_at)
  ), scheduled as (
    insert into soapcache_private.refreshes
    select (a.entry).id, (a.entry).service, soapcache_private.from_ms((a.refresh ->> 'dueAt')::float8), a.refresh -> 'request'
    from unnest(arrivals) a where a.refresh is not null
    on conflict (id) do update set due_at = excluded.due_at, request = excluded.request
  )
  update soapcache_private.state
  set entry_count = entry_count + (select count(*) from sized where old_bytes is null),
      entry_bytes = entry_bytes + (select coalesce(sum(bytes - coalesce(old_bytes, 0)), 0) from sized)
$$;

-- One reply for a key that has a past, or that an invalidation may cover.
create function soapcache_private.store_one(a soapcache_private.arrival) returns void
language plpgsql as $$
declare
  e soapcache_private.entries := a.entry;
  current record;
  invalidated_at timestamptz;
  erased boolean;
  last_known_at timestamptz;
begin
  select min(i.at), bool_or(i.erase and i.message_key = e.message_key) into invalidated_at, erased
  from soapcache_private.invalidations i
  where i.epoch > a.epoch
    and soapcache_private.covers(i, e.service, e.operation, e.service_key, e.message_key, e.reach, e.reads);
  if erased then return; end if;

  select requested_at, stored_at, stale_until into current from soapcache_private.entries where id = e.id;
  if current.stale_until <= e.stored_at then
    perform soapcache_private.remove(array[e.id], 'expired', e.stored_at);
  elsif current.requested_at is null then
    select last_seen_at into last_known_at from soapcache_private.history where id = e.id
    order by valid_from desc limit 1;
  end if;

  if invalidated_at < e.stale_until then
    perform soapcache_private.backfill_history(a, invalidated_at, 'invalidated');
  elsif invalidated_at is not null or current.requested_at >= e.requested_at or last_known_at > e.stored_at
     or (last_known_at = e.stored_at and exists (
           select from soapcache_private.history where id = e.id and last_seen_at = e.stored_at and content = a.content
             and end_reason <> 'invalidated')) then
    perform soapcache_private.backfill_history(a, e.stale_until, 'expired');
  else
    perform soapcache_private.put(array[a]);
    perform soapcache_private.continue_history(a);
  end if;

  delete from soapcache_private.history where id = e.id and valid_from <= (
    select valid_from from soapcache_private.history where id = e.id order by valid_from desc offset a.history limit 1
  );
end
$$;

-- Stores a batch of replies, the current table and the history together.
create function soapcache_private.store(records jsonb) returns void language plpgsql as $$
declare
  arrivals soapcache_private.arrival[];
  first_timers soapcache_private.arrival[];
  others soapcache_private.arrival[];
  a soapcache_private.arrival;
  state soapcache_private.state;
begin
  select array_agg(row(
    row(decode(r.id, 'hex'), r.service, r.operation, r."serviceKey", r."messageKey", r.variant, r.reach, r.reads,
        to_timestamp(r."requestedAt" / 1000), to_timestamp(r."storedAt" / 1000),
        soapcache_private.from_ms(r."expiresAt"), soapcache_private.from_ms(r."staleUntil"),
        r.meta, decode(r.body, 'base64'), r.text)::soapcache_private.entries,
    r.epoch, r.content, r.history, r.refresh)::soapcache_private.arrival)
  into arrivals from jsonb_populate_recordset(null::soapcache_private.wire_record, records) r;

  if exists (select from unnest(arrivals) n where n.epoch is null or n.content is null or n.history is null) then
    raise exception 'a record lacks its epoch, content or history' using errcode = 'not_null_violation';
  end if;

  perform soapcache_private.lock_writes();
  select * into state from soapcache_private.state;

  -- A reply from before the log's start, or from after its end (a restored backup), cannot be checked.
  select array_agg(arrivals[n] order by n) filter (where first_timer),
         array_agg(arrivals[n] order by stored_at, n) filter (where not first_timer)
  into first_timers, others
  from (
    select n::int, (u.entry).stored_at,
      count(*) over (partition by (u.entry).id) = 1 and u.epoch = state.epoch
        and (select true from soapcache_private.usage where id = (u.entry).id) is null
        and (select true from soapcache_private.history where id = (u.entry).id limit 1) is null as first_timer
    from unnest(arrivals) with ordinality u (entry, epoch, content, history, refresh, n)
    where u.epoch between state.pruned_epoch and state.epoch
  ) sorted;

  if first_timers is not null then
    perform soapcache_private.put(first_timers);
    insert into soapcache_private.history
    select (f.entry).id, (f.entry).stored_at, null, null, (f.entry).stored_at, (f.entry).stored_at, (f.entry).service,
           (f.entry).operation, (f.entry).service_key, (f.entry).message_key, (f.entry).variant, (f.entry).reach,
           f.content, (f.entry).body, (f.entry).body_text
    from unnest(first_timers) f where f.history > 0;
  end if;
  foreach a in array coalesce(others, '{}') loop
    perform soapcache_private.store_one(a);
  end loop;
end
$$;

-- Adds a gateway's hits and call counts, once.
create function soapcache_private.count_usage(report jsonb) returns void language plpgsql as $$
begin
  perform soapcache_private.lock_writes();
  insert into soapcache_private.counted_reports (id) values ((report ->> 'id')::uuid) on conflict do nothing;
  if not found then return; end if;

  update soapcache_private.usage u
  set hits = u.hits + h.hits, last_used_at = greatest(u.last_used_at, soapcache_private.from_ms(h.at))
  from jsonb_to_recordset(report -> 'hits') h (id text, hits bigint, at float8)
  where u.id = decode(h.id, 'hex');

  insert into soapcache_private.calls
  select soapcache_private.from_ms(c.minute), c.service, c.operation, c.outcome, c.detail, c.calls, c."providerCalls", c."providerMs"
  from jsonb_to_recordset(report -> 'calls') c (
    minute float8, service text, operation text, outcome text, detail text,
    calls bigint, "providerCalls" bigint, "providerMs" float8
  )
  on conflict (minute, service, operation, outcome, detail) do update
  set calls = calls.calls + excluded.calls, provider_calls = calls.provider_calls + excluded.provider_calls,
      provider_ms = calls.provider_ms + excluded.provider_ms;
end
$$;
