-- Bodies may travel beside their records, so that no JSON is made of them. Keys that are new cost fewer probes.

alter type soapcache_private.wire_record add attribute "bodyStart" integer, add attribute "bodyLength" integer;
drop function soapcache_private.store;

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

  -- A key's replies take turns, oldest first.
  for turn in
    select arrivals where cardinality(ids) = cardinality(arrivals)
    union all
    (select array_agg(a) from (
       select a, row_number() over (partition by id order by stored_at, requested_at) as number from unnest(arrivals) a
       where cardinality(ids) < cardinality(arrivals)
     ) numbered group by number order by number)
  loop
    if cardinality(known) > 0 or cardinality(ids) < cardinality(arrivals) then
      perform soapcache_private.make_way(array(
        select id from unnest(turn) a
        where (select e.stale_until from soapcache_private.stored_entries e where e.id = a.id) <= a.stored_at));
    end if;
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
