-- The Cache Manager's periodic work. Each function does one small batch and returns how many rows it removed.

create function soapcache_private.claim_chore(chore text, every interval) returns boolean language sql as $$
  with claimed as (
    insert into soapcache_private.chores values (chore, clock_timestamp())
    on conflict (name) do update set last_run_at = excluded.last_run_at
    where chores.last_run_at <= excluded.last_run_at - every
    returning 1
  )
  select exists (select from claimed)
$$;

create function soapcache_private.remove_expired(now timestamptz, batch integer) returns bigint language plpgsql as $$
begin
  if not exists (select from soapcache_private.entries where stale_until <= now) then return 0; end if;
  perform soapcache_private.lock_writes();
  return soapcache_private.remove(
    array(select id from soapcache_private.entries where stale_until <= now order by stale_until limit batch),
    'expired', now);
end
$$;

-- Victims are chosen before the lock is taken, since choosing reads every usage row.
create function soapcache_private.remove_idle(now timestamptz, unused_since timestamptz, batch integer) returns bigint
language plpgsql as $$
declare
  ids bytea[] := array(select id from soapcache_private.usage where last_used_at < unused_since limit batch);
begin
  if cardinality(ids) = 0 then return 0; end if;
  perform soapcache_private.lock_writes();
  return soapcache_private.remove(
    array(select id from soapcache_private.usage where id = any(ids) and last_used_at < unused_since), 'evicted', now);
end
$$;

-- Benefit is w * frequency + (1 - w) * recency, each scaled to 0..1 over the entries present. Frequency is
-- logarithmic, or one very hot entry would make all others look alike. LRU is w = 0 and LFU is w = 1.
create function soapcache_private.evict(
  now timestamptz, max_entries bigint, max_bytes bigint, frequency_weight float8, batch integer
) returns bigint language plpgsql as $$
declare
  state soapcache_private.state;
  candidates bytea[];
begin
  select * into state from soapcache_private.state;
  if state.entry_count <= max_entries and state.entry_bytes <= max_bytes then return 0; end if;

  candidates := array(
    with range as (
      select ln(2 + max(hits)::float8) as most, min(last_used_at) as oldest,
             greatest(date_part('epoch', max(last_used_at) - min(last_used_at)), 0.001) as span
      from soapcache_private.usage
    )
    select id from soapcache_private.usage, range
    order by frequency_weight * ln(1 + hits::float8) / most
             + (1 - frequency_weight) * date_part('epoch', last_used_at - oldest) / span,
             last_used_at
    limit batch
  );

  perform soapcache_private.lock_writes();
  select * into state from soapcache_private.state;
  return soapcache_private.remove(array(
    select id from (
      select u.id, row_number() over ranked - 1 as entries_before, sum(u.bytes) over ranked - u.bytes as bytes_before
      from unnest(candidates) with ordinality c (id, rank) join soapcache_private.usage u using (id)
      window ranked as (order by c.rank)
    ) running
    where state.entry_count - entries_before > max_entries or state.entry_bytes - bytes_before > max_bytes
  ), 'evicted', now);
end
$$;

create function soapcache_private.prune_history(ended_before timestamptz, batch integer) returns bigint
language plpgsql as $$
declare
  pruned bigint;
begin
  if not exists (select from soapcache_private.history where valid_to < ended_before) then return 0; end if;
  perform soapcache_private.lock_writes();
  delete from soapcache_private.history
  where ctid = any(array(select ctid from soapcache_private.history where valid_to < ended_before limit batch));
  get diagnostics pruned = row_count;
  return pruned;
end
$$;

-- A day of invalidations is kept. A gateway or a queued reply that is further behind starts afresh.
create function soapcache_private.prune_logs(now timestamptz, calls_before timestamptz, batch integer) returns bigint
language plpgsql as $$
declare
  through bigint;
  pruned bigint := 0;
begin
  delete from soapcache_private.counted_reports where id = any(array(
    select id from soapcache_private.counted_reports where at < clock_timestamp() - interval '1 day' limit batch));
  delete from soapcache_private.calls where ctid = any(array(
    select ctid from soapcache_private.calls where minute < calls_before limit batch));
  delete from soapcache_private.set_aside
  where id <= (select max(id) - 100 from soapcache_private.set_aside) or at < clock_timestamp() - interval '7 days';

  select max(epoch) into through from (select epoch, at from soapcache_private.invalidations order by epoch limit batch) i
  where at < now - interval '1 day';
  if through is not null then
    perform soapcache_private.lock_writes();
    delete from soapcache_private.invalidations where epoch <= through;
    get diagnostics pruned = row_count;
    update soapcache_private.state set pruned_epoch = greatest(pruned_epoch, through);
  end if;
  return pruned;
end
$$;

-- Requests to repeat now: their entries are about to expire and were used since they were stored.
-- Each is handed out once. A successful refresh schedules the next.
create function soapcache_private.claim_refreshes(for_service text, now timestamptz, most integer)
returns setof jsonb language sql as $$
  delete from soapcache_private.refreshes where id = any(array(
    select r.id from soapcache_private.refreshes r
    join soapcache_private.entries e using (id) join soapcache_private.usage u using (id)
    where r.service = for_service and r.due_at <= now and e.expires_at > now and u.hits > 0 and u.last_used_at > e.stored_at
    order by r.due_at limit most
    for update of r skip locked
  ))
  returning request
$$;

create function soapcache_private.learn_rule(service text, operation text, rule jsonb) returns void language sql as $$
  insert into soapcache_private.learnt_rules values (service, operation, rule)
  on conflict (service, operation) do update set rule = excluded.rule, updated_at = now();
  update soapcache_private.state set rules_version = rules_version + 1;
  select pg_notify('soapcache', '');
$$;

-- Replaces a service's configured expressions. Returns the patterns whose expression was changed or removed.
create function soapcache_private.configure_rules(for_service text, rules jsonb) returns setof text language sql as $$
  with given as (
    select * from jsonb_to_recordset(rules) r (pattern text, expression text, "ttlMs" float8, "providerRules" boolean)
  ), dropped as (
    delete from soapcache_private.configured_rules
    where service = for_service and pattern not in (select pattern from given)
  ), written as (
    insert into soapcache_private.configured_rules as c
    select for_service, pattern, expression, "ttlMs", "providerRules" from given order by pattern
    on conflict (service, pattern) do update
    set expression = excluded.expression, ttl_ms = excluded.ttl_ms, provider_rules = excluded.provider_rules, updated_at = now()
    where (c.expression, c.ttl_ms, c.provider_rules) is distinct from (excluded.expression, excluded.ttl_ms, excluded.provider_rules)
  )
  select old.pattern from soapcache_private.configured_rules old left join given using (pattern)
  where old.service = for_service and old.expression is not null and old.expression is distinct from given.expression
$$;
