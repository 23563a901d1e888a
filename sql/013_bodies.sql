-- Bodies may travel beside their records, so that no JSON is made of them. Keys that are new cost fewer probes.

alter type soapcache_private.wire_record add attribute "bodyStart" integer, add attribute "bodyLength" integer;
drop function soapcache_private.store;

-- Stores those replies for which put() would have nothing to weigh, and gives their ids: the key has no past, and nothing
-- has been invalidated since the call began. The ids must differ, and their keys be locked.
create function soapcache_private.put_new(arrivals soapcache_private.arrival[], known bytea[], latest_epoch bigint)
returns bytea[] language plpgsql as $$
declare
  ids bytea[];
begin
  with stored as (
    insert into soapcache_private.stored_entries (
      id, service, operation, service_key, message_key, variant, reach, reads, requested_at, stored_at, expires_at,
      stale_until, meta, body, body_text, request, epoch, clock_ahead_ms)
    select id, service, operation, service_key, message_key, variant, reach, reads, requested_at, stored_at, expires_at,
           stale_until, meta, body, body_text, request, epoch, clock_ahead_ms
    from unnest(arrivals) a
    where id not in (select unnest(known)) and epoch = latest_epoch and overtaken is not true and refresh is null
      and (select true from soapcache_private.versions v where v.id = a.id limit 1) is null
    returning id
  )
  select array(select id from stored) into ids;

  -- The bodies come from the table, where they have been compressed already. "is true" keeps the test a hashed one.
  insert into soapcache_private.versions
  select id, stored_at, null, null, stored_at, stored_at, service, operation, service_key, message_key, variant, reach,
         content, e.body, e.body_text, epoch, request
  from unnest(arrivals) a, lateral (select body, body_text from soapcache_private.stored_entries where id = a.id limit 1) e
  where history > 0 and (id in (select unnest(ids))) is true;
  return ids;
end
$$;

-- Stores a batch of replies, the current table and the history together. A record without a body has a part of
-- `bodies`, or else all of it.
create function soapcache_private.store(records jsonb, bodies bytea default null) returns void language plpgsql
set enable_seqscan = off set jit = off set plan_cache_mode = force_generic_plan set work_mem = '32MB' as $$
declare
  arrivals soapcache_private.arrival[] := array(
    select row(decode(id, 'hex'), service, operation, "serviceKey", "messageKey", variant, reach, reads,
      to_timestamp("requestedAt" / 1000), to_timestamp("storedAt" / 1000), soapcache_private.from_ms("expiresAt"),
      soapcache_private.from_ms("staleUntil"), meta,
      coalesce(decode(body, 'base64'), substr(bodies, "bodyStart" + 1, "bodyLength"), bodies), text, request, epoch,
      "clockAhead", content, history, refresh, overtaken)::soapcache_private.arrival
    from jsonb_populate_recordset(null::soapcache_private.wire_record, records));
  ids bytea[];
  is_whole boolean;
  known bytea[];
  new_ids bytea[];
  keys_differ boolean;
  log soapcache_private.state;
  turn soapcache_private.arrival[];
  before record;
  after record;
begin
  select array_agg(distinct id), bool_and(num_nulls(epoch, content, history) = 0) into ids, is_whole from unnest(arrivals);
  if not is_whole then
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

  keys_differ := cardinality(ids) = cardinality(arrivals);
  if keys_differ and cardinality(known) < cardinality(ids) then
    new_ids := soapcache_private.put_new(arrivals, known, log.epoch);
    arrivals := case when cardinality(new_ids) = cardinality(ids) then '{}'
      else array(select a from unnest(arrivals) a where id not in (select unnest(new_ids))) end;
  end if;

  -- A key's replies take turns, oldest first.
  for turn in
    select arrivals where keys_differ and cardinality(arrivals) > 0
    union all
    (select array_agg(a) from (
       select a, row_number() over (partition by id order by stored_at, requested_at) as number from unnest(arrivals) a
       where not keys_differ
     ) numbered group by number order by number)
  loop
    if cardinality(known) > 0 or not keys_differ then
      perform soapcache_private.make_way(array(
        select id from unnest(turn) a
        where (select e.stale_until from soapcache_private.stored_entries e where e.id = a.id) <= a.stored_at));
    end if;
    perform soapcache_private.put(turn, log);
  end loop;

  delete from soapcache_private.usage where id = any(array(
    select id from unnest(arrivals) a where (select true from soapcache_private.stored_entries e where e.id = a.id) is null));
  select count(*) as entries, coalesce(sum(bytes), 0) as bytes into after from soapcache_private.usage where id = any(ids);
  -- Last, since all batches write this row.
  update soapcache_private.bookkeeping
  set entry_count = entry_count + after.entries - before.entries, entry_bytes = entry_bytes + after.bytes - before.bytes
  where (after.entries, after.bytes) <> (before.entries, before.bytes);
end
$$;
