-- Storing replies. Each batch is one call, so a client that freezes holds no lock. Batches share the write lock, and
-- wait for each other only where they have a key in common: a key's lock is its usage row, taken in the order of ids.

-- A reply as the queue carries it: EntryRecord in src/storage/database/entry.ts. Times are milliseconds since 1970.
create type soapcache_private.wire_record as (
  id text, service text, operation text, "serviceKey" text, "messageKey" text, variant text, reach text, reads text[],
  "requestedAt" float8, "storedAt" float8, "expiresAt" float8, "staleUntil" float8, meta jsonb, body text, text text,
  request text, epoch bigint, "clockAhead" float8, content text, history integer, refresh jsonb, overtaken boolean
);

create type soapcache_private.arrival as (
  id bytea, service text, operation text, service_key text, message_key text, variant text, reach text, reads text[],
  requested_at timestamptz, stored_at timestamptz, expires_at timestamptz, stale_until timestamptz, meta jsonb,
  body bytea, body_text text, request text, epoch bigint, clock_ahead_ms float8, content text, history integer,
  refresh jsonb, overtaken boolean
);

create function soapcache_private.share_writes() returns void language sql as $$
  select pg_advisory_xact_lock_shared(hashtext('soapcache'), 1)
$$;

-- How far one clock is ahead of another, if that is more than an error of measurement. The same rule as leadOf() in
-- src/storage/database/entries.ts.
create function soapcache_private.lead_of(ahead_ms float8, other_ms float8) returns interval language sql immutable
return case when ahead_ms - other_ms > 500 then ahead_ms - other_ms else 0 end * interval '1 millisecond';

-- When a reply stopped being good, or null. One that the log cannot vouch for was good only as it arrived.
create function soapcache_private.outdated_at(a soapcache_private.arrival, log soapcache_private.state)
returns timestamptz language sql stable return least(
  case when a.overtaken then a.stored_at
       when a.epoch not between log.pruned_epoch and log.epoch then a.stored_at + interval '1 microsecond' end,
  case when a.epoch < log.epoch then
    soapcache_private.invalidated_at(a.service, a.operation, a.service_key, a.message_key, a.reach, a.reads, a.epoch)
  end);

-- Keeps a key's latest changes. A version that repeats the one before it is not counted.
create function soapcache_private.trim_history(key bytea, kept integer) returns void language plpgsql as $$
begin
  if (select true from soapcache_private.versions where id = key offset kept limit 1) is null then return; end if;
  delete from soapcache_private.versions where id = key and valid_from <= (
    select valid_from from (
      select valid_from, content is distinct from lead(content) over (order by valid_from) as is_last_of_run
      from soapcache_private.versions where id = key
    ) v where is_last_of_run order by valid_from desc offset kept limit 1);
end
$$;

-- History for a reply that was overtaken: by a newer one, an invalidation, or its own expiry. Callers were given it,
-- so it takes its place in the past, from `seen` until `ends` or the next version.
create function soapcache_private.backfill(a soapcache_private.arrival, seen timestamptz, ends timestamptz, reason text)
returns void language plpgsql as $$
declare
  tick constant interval := '1 microsecond';
  at timestamptz := seen;
  around soapcache_private.versions;
  next soapcache_private.versions;
  resumes timestamptz;
  is_repeat boolean;
begin
  -- Two replies may have come in one millisecond, and each needs an instant of its own.
  loop
    select * into around from soapcache_private.versions where id = a.id and valid_from <= at order by valid_from desc limit 1;
    exit when (around.content <> a.content and at in (around.valid_from, around.last_seen_at)) is not true;
    at := at + tick;
  end loop;

  -- It is there already if it was delivered before, or if its content was seen during its call.
  if exists (
    select from (
      select * from soapcache_private.versions where id = a.id and valid_from >= coalesce(around.valid_from, at)
      order by valid_from limit 16
    ) near where content = a.content and first_seen_at <= a.stored_at and last_seen_at >= seen
  ) then return; end if;

  ends := greatest(ends, at + tick);
  select * into next from soapcache_private.versions where id = a.id and valid_from > at order by valid_from limit 1;
  if around.id is not null and coalesce(around.valid_to, 'infinity') > at then
    if around.content = a.content then
      update soapcache_private.versions set last_seen_at = greatest(last_seen_at, at)
      where id = a.id and valid_from = around.valid_from;
      return;
    end if;

    update soapcache_private.versions
    set valid_to = at, end_reason = 'replaced', last_seen_at = case when last_seen_at > at then first_seen_at else last_seen_at end
    where id = a.id and valid_from = around.valid_from;
    -- The version that it interrupts goes on if that was seen again later. So does the current one, unless this reply
    -- shows it to be outdated.
    if around.last_seen_at > at then
      resumes := around.last_seen_at;
    elsif around.valid_to is null then
      delete from soapcache_private.stored_entries where id = a.id and requested_at < a.requested_at;
      if found then delete from soapcache_private.refreshes where id = a.id; else resumes := at + tick; end if;
    end if;
    if resumes is not null then
      next := around;
      next.valid_from := resumes;
      next.first_seen_at := around.last_seen_at;
      insert into soapcache_private.versions select next.*;
    elsif around.valid_to < ends then
      ends := around.valid_to;
      reason := around.end_reason;
    end if;
  end if;

  if next.valid_from < ends or (next.valid_from = ends and reason = 'replaced') then
    if next.content = a.content then
      update soapcache_private.versions set valid_from = at, first_seen_at = seen
      where id = a.id and valid_from = next.valid_from;
      return;
    end if;
    ends := next.valid_from;
    reason := 'replaced';
  end if;

  is_repeat := coalesce(around.content = a.content, false);
  insert into soapcache_private.repeated_bodies select a.id, a.content, a.body, a.body_text where is_repeat on conflict do nothing;
  insert into soapcache_private.versions values (
    a.id, at, case when isfinite(ends) then ends else at + tick end, reason, seen, seen, a.service, a.operation,
    a.service_key, a.message_key, a.variant, a.reach, a.content, case when not is_repeat then a.body end,
    case when not is_repeat then a.body_text end, least(a.epoch, (select epoch from soapcache_private.log_head)), a.request);
  if not is_repeat then perform soapcache_private.trim_history(a.id, a.history); end if;
end
$$;

-- Stores replies whose ids differ and whose keys are locked. Those that become current are written together.
create function soapcache_private.put(arrivals soapcache_private.arrival[], log soapcache_private.state) returns void
language plpgsql as $$
declare
  step record;
begin
  for step in
    with judged as materialized (
      select a.*, a as arrival, outdated.at as outdated_at, latest.ctid as latest,
        -- Gateways' clocks differ, and versions must not overlap. An end that is later than this reply gives way to
        -- it: it was set while the reply was still queued, or by a clock that is ahead.
        greatest(a.stored_at, latest.valid_from + interval '1 microsecond', case when latest.valid_to is not null then
          least(latest.valid_to, latest.last_seen_at + interval '1 microsecond') end) as begins,
        latest.ctid is not null and latest.valid_to is null as is_open,
        coalesce(latest.content = a.content, false) as is_same,
        coalesce(outdated.at <= a.stored_at, false)
          or coalesce(held.requested_at > a.requested_at and held.stored_at <= a.stored_at, false) as came_outdated,
        outdated.at is null and case
          when held.requested_at is not null then a.requested_at > held.requested_at
          when latest.ctid is null or latest.end_reason = 'invalidated' then true
          -- A sighting that is still to come was dated by a wrong clock.
          when latest.last_seen_at > clock_timestamp() + (a.clock_ahead_ms + 500) * interval '1 millisecond' then true
          else latest.last_seen_at < a.stored_at or (latest.last_seen_at = a.stored_at and latest.content <> a.content)
        end as is_newest
      from unnest(arrivals) a
      cross join lateral (select soapcache_private.outdated_at(a, log) as at offset 0) outdated
      left join lateral (
        select e.requested_at - soapcache_private.lead_of(e.clock_ahead_ms, a.clock_ahead_ms) as requested_at, e.stored_at
        from soapcache_private.stored_entries e where e.id = a.id limit 1
      ) held on true
      left join lateral (
        select ctid, valid_from, valid_to, end_reason, last_seen_at, content from soapcache_private.versions v
        where v.id = a.id order by valid_from desc limit 1
      ) latest on true
      where outdated.at is null or not soapcache_private.is_erased(a.service, a.operation, a.service_key, a.message_key, a.epoch)
    ), stored as (
      insert into soapcache_private.stored_entries (
        id, service, operation, service_key, message_key, variant, reach, reads, requested_at, stored_at, expires_at,
        stale_until, meta, body, body_text, request, epoch, clock_ahead_ms)
      select id, service, operation, service_key, message_key, variant, reach, reads, requested_at, stored_at, expires_at,
             stale_until, meta, body, body_text, request, epoch, clock_ahead_ms
      from judged where is_newest
      on conflict (id) do update set
        reach = excluded.reach, reads = excluded.reads, requested_at = excluded.requested_at,
        stored_at = excluded.stored_at, expires_at = excluded.expires_at, stale_until = excluded.stale_until,
        meta = excluded.meta, body = excluded.body, body_text = excluded.body_text, request = excluded.request,
        epoch = excluded.epoch, clock_ahead_ms = excluded.clock_ahead_ms
    ), used as (
      insert into soapcache_private.usage as u (id, bytes, last_used_at)
      select id, length(body), stored_at from judged where is_newest
      on conflict (id) do update set bytes = excluded.bytes, last_used_at = greatest(u.last_used_at, excluded.last_used_at)
      where u.bytes <> excluded.bytes or u.last_used_at < excluded.last_used_at
    ), scheduled as (
      insert into soapcache_private.refreshes
      select id, service, soapcache_private.from_ms((refresh ->> 'dueAt')::float8), refresh -> 'request'
      from judged where is_newest and refresh is not null
      on conflict (id) do update set due_at = excluded.due_at, request = excluded.request
    ), continued_or_replaced as (
      update soapcache_private.versions v
      set last_seen_at = case when is_same then greatest(v.last_seen_at, j.stored_at) else v.last_seen_at end,
          request = case when is_same then coalesce(v.request, j.request) else v.request end,
          valid_to = case when not is_same then begins end, end_reason = case when not is_same then 'replaced' end
      from judged j where v.ctid = j.latest and is_newest and is_open
    ), cut_short as (
      update soapcache_private.versions v
      set valid_to = begins, end_reason = case when v.end_reason = 'invalidated' then 'invalidated' else 'replaced' end
      from judged j where v.ctid = j.latest and is_newest and not is_open and v.valid_to > begins
    ), repeated as (
      insert into soapcache_private.repeated_bodies
      select id, content, body, body_text from judged where is_newest and history > 0 and is_same and not is_open
      on conflict do nothing
    ), begun as (
      insert into soapcache_private.versions
      select id, begins, null, null, stored_at, stored_at, service, operation, service_key, message_key, variant, reach,
             content, case when not is_same then body end, case when not is_same then body_text end, epoch, request
      from judged where is_newest and history > 0 and not (is_same and is_open)
    )
    select id, history, is_newest, case when not is_newest then arrival end as arrival,
           case when came_outdated then requested_at else stored_at end as seen, least(outdated_at, stale_until) as ends,
           case when outdated_at < stale_until then 'invalidated' else 'expired' end as reason
    from judged where not is_newest or (latest is not null and (history = 0 or not is_same))
  loop
    if step.is_newest or step.history = 0 then perform soapcache_private.trim_history(step.id, step.history);
    else perform soapcache_private.backfill(step.arrival, step.seen, step.ends, step.reason);
    end if;
  end loop;
end
$$;

-- Ends the entries of locked keys, as a removal would have. Their usage rows stay, since they are the locks.
create function soapcache_private.make_way(ids bytea[]) returns void language plpgsql as $$
begin
  if cardinality(ids) = 0 then return; end if;
  perform soapcache_private.end_entries(ids, 'expired', 'infinity');
  update soapcache_private.usage set hits = 0 where id = any(ids) and hits > 0;
end
$$;

-- Stores a batch of replies, the current table and the history together. A single reply may have its body
-- beside its record.
create function soapcache_private.store(records jsonb, one_body bytea default null) returns void language plpgsql
set enable_seqscan = off set jit = off set plan_cache_mode = force_generic_plan set work_mem = '32MB' as $$
declare
  arrivals soapcache_private.arrival[] := array(
    select row(decode(id, 'hex'), service, operation, "serviceKey", "messageKey", variant, reach, reads,
      to_timestamp("requestedAt" / 1000), to_timestamp("storedAt" / 1000), soapcache_private.from_ms("expiresAt"),
      soapcache_private.from_ms("staleUntil"), meta, coalesce(one_body, decode(body, 'base64')), text, request, epoch,
      "clockAhead", content, history, refresh, overtaken)::soapcache_private.arrival
    from jsonb_populate_recordset(null::soapcache_private.wire_record, records));
  ids bytea[] := array(select distinct id from unnest(arrivals));
  known bytea[];
  log soapcache_private.state;
  turn soapcache_private.arrival[];
  before record;
  after record;
begin
  if exists (select from unnest(arrivals) where epoch is null or content is null or history is null) then
    raise exception 'a record lacks its epoch, content or history' using errcode = 'not_null_violation';
  end if;

  perform soapcache_private.share_writes();
  with claimed as (
    insert into soapcache_private.usage (id, bytes, last_used_at)
    select id, max(length(body)), min(stored_at) from unnest(arrivals) group by id order by id
    on conflict (id) do update set hits = 0 where false returning id
  )
  select array(select unnest(ids) except select id from claimed) into known;
  select count(*) as entries, coalesce(sum(bytes), 0) as bytes into before from soapcache_private.usage where id = any(known);

  -- Read only now that the locks are held: list_removals() relies on that.
  select * into log from soapcache_private.state;
  if log.removed_epoch < log.epoch then
    perform soapcache_private.make_way(array(
      select id from soapcache_private.checked_entries where id = any(known) and invalidated_at is not null));
    delete from soapcache_private.versions v where id = any(array(
      select id from unnest(arrivals)
      where soapcache_private.is_erased(service, operation, service_key, message_key, log.removed_epoch)
    )) and soapcache_private.is_erased(service, operation, service_key, message_key, epoch);
  end if;

  -- A key's replies take turns, oldest first.
  for turn in
    select arrivals where cardinality(ids) = cardinality(arrivals)
    union all
    (select array_agg(a) from (
       select a, row_number() over (partition by id order by stored_at, requested_at) as number from unnest(arrivals) a
       where cardinality(ids) < cardinality(arrivals)
     ) numbered group by number order by number)
  loop
    perform soapcache_private.make_way(array(
      select id from unnest(turn) a
      where (select e.stale_until from soapcache_private.stored_entries e where e.id = a.id) <= a.stored_at));
    perform soapcache_private.put(turn, log);
  end loop;

  delete from soapcache_private.usage where id = any(array(
    select unnest(ids) except select id from soapcache_private.stored_entries where id = any(ids)));
  select count(*) as entries, coalesce(sum(bytes), 0) as bytes into after from soapcache_private.usage where id = any(ids);
  -- Last, since all batches write this row.
  update soapcache_private.bookkeeping
  set entry_count = entry_count + after.entries - before.entries, entry_bytes = entry_bytes + after.bytes - before.bytes
  where (after.entries, after.bytes) <> (before.entries, before.bytes);
end
$$;

-- Adds a gateway's hits and call counts, once.
create or replace function soapcache_private.count_usage(report jsonb) returns void language plpgsql as $$
declare
  locked bytea[];
begin
  perform soapcache_private.share_writes();
  insert into soapcache_private.counted_reports (id) values ((report ->> 'id')::uuid) on conflict do nothing;
  if not found then return; end if;

  locked := array(
    select id from soapcache_private.usage
    where id = any(array(select decode(h.id, 'hex') from jsonb_to_recordset(report -> 'hits') h (id text)))
    order by id for update);
  update soapcache_private.usage u
  set hits = u.hits + h.hits, last_used_at = greatest(u.last_used_at, soapcache_private.from_ms(h.at))
  from jsonb_to_recordset(report -> 'hits') h (id text, hits bigint, at float8)
  where u.id = decode(h.id, 'hex') and decode(h.id, 'hex') in (select unnest(locked));

  insert into soapcache_private.calls
  select soapcache_private.from_ms(c.minute), c.service, c.operation, c.outcome, c.detail, c.calls, c."providerCalls", c."providerMs"
  from jsonb_to_recordset(report -> 'calls') c (
    minute float8, service text, operation text, outcome text, detail text,
    calls bigint, "providerCalls" bigint, "providerMs" float8
  ) order by 1, 2, 3, 4, 5
  on conflict (minute, service, operation, outcome, detail) do update
  set calls = calls.calls + excluded.calls, provider_calls = calls.provider_calls + excluded.provider_calls,
      provider_ms = calls.provider_ms + excluded.provider_ms;
end
$$;
