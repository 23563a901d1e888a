-- Removing rows. Whoever removes holds the write lock alone, for one batch. Those who store share it, and
-- invalidations never take it.

-- Ids that invalidations up to listed_epoch cover, a batch to a row.
create table soapcache_private.removals (
  number bigint generated always as identity primary key,
  ids bytea[] not null
);

-- How many entries that stand now these invalidations would cover.
create function soapcache_private.count_covered(requests jsonb) returns bigint language sql stable
set work_mem = '64MB' set jit = off as $$
  select count(*) from (
    select soapcache_private.covered_by(array(
      select i from soapcache_private.invalidations_in(requests, (select epoch from soapcache_private.log_head)) i))
    except select soapcache_private.outdated_ids()
  ) covered
$$;

-- For gateways that await their upgrade.
create or replace function soapcache_private.invalidate(requests jsonb) returns bigint language plpgsql as $$
declare
  covered bigint := soapcache_private.count_covered(requests);
begin
  perform soapcache_private.append(requests);
  return covered;
end
$$;

-- The only way out of the table. An entry that the log covers ends as the views have shown it, whatever the reason given.
create function soapcache_private.end_entries(ids bytea[], reason text, at timestamptz) returns void language plpgsql
set enable_seqscan = off set jit = off set plan_cache_mode = force_generic_plan as $$
begin
  with ending as materialized (
    select stale_until, coalesce(invalidated_at, at) as ends,
           case when invalidated_at is null then reason else 'invalidated' end as why,
           (select ctid from soapcache_private.versions v where v.id = e.id order by valid_from desc limit 1) as latest
    from (select id, stale_until, invalidated_at from soapcache_private.checked_entries where id = any(ids) offset 0) e
  )
  update soapcache_private.versions v
  set valid_to = soapcache_private.end_time(ends, stale_until, valid_from, last_seen_at),
      end_reason = soapcache_private.end_reason(ends, stale_until, why)
  from ending where v.ctid = latest and v.end_reason is null;

  delete from soapcache_private.stored_entries where id = any(ids);
  delete from soapcache_private.refreshes where id = any(ids);
end
$$;

-- The caller holds the write lock alone.
create or replace function soapcache_private.remove(ids bytea[], reason text, at timestamptz) returns bigint
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  gone record;
begin
  perform soapcache_private.end_entries(ids, reason, at);
  with unused as (delete from soapcache_private.usage where id = any(ids) returning bytes)
  select count(*) as entries, sum(bytes) as bytes into gone from unused;
  update soapcache_private.bookkeeping set entry_count = entry_count - gone.entries, entry_bytes = entry_bytes - gone.bytes
  where gone.entries > 0;
  return gone.entries;
end
$$;

-- History has no second copy, so only versions with the very key are erased.
create function soapcache_private.is_erased(
  service text, operation text, service_key text, message_key text, after bigint
) returns boolean language plpgsql stable set enable_seqscan = off as $$
#variable_conflict use_variable
begin
  return exists (
    select from (select i from soapcache_private.invalidations i where i.erase and i.message_key = message_key offset 0) erasing
    where (i).epoch > after and soapcache_private.covers(i, service, operation, service_key, message_key, 'named', null));
end
$$;

create function soapcache_private.erase(key text) returns void language sql as $$
  delete from soapcache_private.versions
  where message_key = key and soapcache_private.is_erased(service, operation, service_key, message_key, epoch);
  delete from soapcache_private.set_aside where strpos(record, '"messageKey":' || to_json(key)) > 0;
$$;

-- Lists what the rest of the log covers. With the write lock held alone, every store that checked its replies
-- against a shorter log has committed, and every later one will see this much of it.
create function soapcache_private.list_removals(batch integer) returns void language plpgsql set work_mem = '64MB' as $$
declare
  log soapcache_private.state := (select s from soapcache_private.state s);
begin
  insert into soapcache_private.removals (ids)
  select array_agg(id) from (
    select id, (row_number() over () - 1) / batch as part from (select distinct soapcache_private.outdated_ids() as id) outdated
  ) numbered group by part;

  perform soapcache_private.erase(message_key) from soapcache_private.invalidations where erase and epoch > log.removed_epoch;
  update soapcache_private.bookkeeping set listed_epoch = log.epoch;
end
$$;

-- One batch of the work that invalidations leave.
create function soapcache_private.remove_invalidated(batch integer) returns void language plpgsql as $$
declare
  listed bytea[];
begin
  perform soapcache_private.lock_writes();
  if not exists (select from soapcache_private.removals) then perform soapcache_private.list_removals(batch); end if;

  delete from soapcache_private.removals where number = (select min(number) from soapcache_private.removals)
  returning ids into listed;
  -- A newer reply may have taken an entry's place since it was listed.
  perform soapcache_private.remove(array(
    select l.id from unnest(listed) l (id)
    where (select invalidated_at from soapcache_private.checked_entries e where e.id = l.id) is not null
  ), 'invalidated', null);

  update soapcache_private.bookkeeping set removed_epoch = listed_epoch where not exists (select from soapcache_private.removals);
end
$$;

create or replace function soapcache_private.prune_history(ended_before timestamptz, batch integer) returns bigint
language plpgsql as $$
declare
  pruned bigint;
begin
  if not exists (select from soapcache_private.versions where valid_to < ended_before) then return 0; end if;
  perform soapcache_private.lock_writes();
  delete from soapcache_private.versions
  where ctid = any(array(select ctid from soapcache_private.versions where valid_to < ended_before limit batch));
  get diagnostics pruned = row_count;
  return pruned;
end
$$;

-- The log is kept from a day before the oldest reply that may still need it, and until its removals are done. Only
-- its start is cut, so one invalidation from a slow clock does not take newer ones with it.
drop function soapcache_private.prune_logs;
create function soapcache_private.prune_logs(needed_since timestamptz, calls_before timestamptz, batch integer)
returns bigint language plpgsql as $$
declare
  through bigint;
  pruned bigint := 0;
begin
  delete from soapcache_private.counted_reports where id = any(array(
    select id from soapcache_private.counted_reports where at < clock_timestamp() - interval '1 day' limit batch));
  delete from soapcache_private.calls where ctid = any(array(
    select ctid from soapcache_private.calls where minute < calls_before limit batch for update skip locked));
  delete from soapcache_private.set_aside
  where id <= (select max(id) - 100 from soapcache_private.set_aside) or at < clock_timestamp() - interval '7 days';

  select max(epoch) into through from (
    select epoch, max(at) over (order by epoch) as latest from soapcache_private.invalidations
    where epoch <= (select removed_epoch from soapcache_private.bookkeeping) order by epoch limit batch
  ) i where latest < needed_since - interval '1 day';
  if through is null then return 0; end if;

  perform soapcache_private.lock_writes();
  with gone as (
    delete from soapcache_private.invalidations i where epoch <= through returning epoch, soapcache_private.marks_of(i) as marks
  ), unmarked as (
    delete from soapcache_private.marks where ctid = any(array(
      select (select ctid from soapcache_private.marks m where (m.mark, m.epoch) = (left_mark, gone.epoch))
      from gone, unnest(marks) left_mark))
  )
  select count(*) into pruned from gone;
  update soapcache_private.bookkeeping set pruned_epoch = greatest(pruned_epoch, through);
  return pruned;
end
$$;
