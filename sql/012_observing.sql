-- What `observe` has seen and what `verify` has found. Neither is history: a row that is lost makes a sample smaller.

create table soapcache_private.observed_operations (
  id bigint primary key,
  service text not null,
  operation text not null,
  -- Null if it may hold a secret.
  upstream text,
  -- Calls of a rank below this are kept. Ranks are uniform, so it is the share of all calls too.
  share real not null default 1,
  calls integer not null default 0,
  bytes bigint not null default 0,
  -- The paths of its fields, by their numbers.
  paths jsonb not null default '{}'
);

-- src/storage/database/observations.ts describes `outcome` and `fields`.
create table soapcache_private.observations (
  operation bigint not null,
  at float8 not null,
  ms real not null,
  rank real not null,
  -- The lowest that its operation's has been since the call.
  share real not null,
  outcome smallint not null,
  fields bytea not null
);
create index on soapcache_private.observations (operation, at);

create function soapcache_private.lock_observations() returns void language sql as $$
  select pg_advisory_xact_lock(hashtext('soapcache observations'), 0)
$$;

-- With the row's header and its place in the index.
create function soapcache_private.observed_bytes(fields bytea) returns integer language sql immutable as $$
  select length(fields) + 100
$$;

create function soapcache_private.drop_observations(of_operation bigint, before float8, from_rank real) returns void
language sql as $$
  with gone as (
    delete from soapcache_private.observations where operation = of_operation and (at < before or rank >= from_rank)
    returning soapcache_private.observed_bytes(fields) as bytes
  )
  update soapcache_private.observed_operations
  set calls = calls - (select count(*) from gone), bytes = bytes - (select coalesce(sum(bytes), 0) from gone)
  where id = of_operation
$$;

-- Halves samples until each, and all together, are within their bounds.
create function soapcache_private.thin_observations(bounds jsonb) returns void language plpgsql as $$
declare
  largest record;
begin
  loop
    select id, (share / 2)::real as share into largest
    from (select *, sum(bytes) over () as all_bytes from soapcache_private.observed_operations) o
    where calls > (bounds ->> 'calls')::int or bytes > (bounds ->> 'bytes')::bigint or all_bytes > (bounds ->> 'allBytes')::bigint
    order by calls > (bounds ->> 'calls')::int desc, bytes desc limit 1;
    exit when not found;
    perform soapcache_private.drop_observations(largest.id, 0, largest.share);
    update soapcache_private.observations set share = largest.share where operation = largest.id and share > largest.share;
    update soapcache_private.observed_operations set share = largest.share where id = largest.id;
  end loop;
end
$$;

-- `ObservedBatch` in observations.ts describes the argument. Gives the share that is kept from now on.
create function soapcache_private.observe(batch jsonb, bounds jsonb) returns real language plpgsql set jit = off as $$
declare
  which bigint := batch ->> 'id';
  known soapcache_private.observed_operations;
begin
  perform soapcache_private.lock_observations();
  insert into soapcache_private.observed_operations (id, service, operation)
  select which, batch ->> 'service', batch ->> 'operation'
  where (select count(*) from soapcache_private.observed_operations) < (bounds ->> 'operations')::int
  on conflict do nothing;
  select * into known from soapcache_private.observed_operations where id = which;
  if not found then return 0; end if;

  if not known.paths @> (batch -> 'paths') and length(known.paths::text) < (bounds ->> 'pathsLength')::int then
    update soapcache_private.observed_operations set paths = paths || (batch -> 'paths') where id = which;
  end if;
  with added as (
    insert into soapcache_private.observations (operation, at, ms, rank, share, outcome, fields)
    select which, at, ms, rank, least(share, known.share), outcome, decode(fields, 'base64')
    from jsonb_to_recordset(batch -> 'calls') as c (at float8, ms real, rank real, share real, outcome smallint, fields text)
    where rank < known.share
    returning soapcache_private.observed_bytes(fields) as bytes
  )
  update soapcache_private.observed_operations
  set calls = calls + (select count(*) from added), bytes = bytes + (select coalesce(sum(bytes), 0) from added),
      upstream = batch ->> 'upstream'
  where id = which;
  perform soapcache_private.thin_observations(bounds);
  return (select share from soapcache_private.observed_operations where id = which);
end
$$;

-- Hits that were checked against the provider, by the hour.
create table soapcache_private.checks (
  service text not null,
  operation text not null,
  hour timestamptz not null,
  checked bigint not null,
  outdated bigint not null,
  primary key (service, operation, hour)
);

-- Each operation's latest outdated hit.
create table soapcache_private.check_examples (
  service text not null,
  operation text not null,
  service_key text not null,
  message_key text not null,
  at timestamptz not null,
  age_ms float8 not null,
  diff text not null,
  primary key (service, operation)
);

-- `CheckReport` in src/storage/database/checks.ts describes each item.
create function soapcache_private.count_checks(reports jsonb, at timestamptz) returns void language sql as $$
  insert into soapcache_private.checks as c
  select service, operation, date_trunc('hour', at, 'UTC'), checked, outdated
  from jsonb_to_recordset(reports) as r (service text, operation text, checked bigint, outdated bigint)
  order by service, operation
  on conflict (service, operation, hour) do update set checked = c.checked + excluded.checked, outdated = c.outdated + excluded.outdated;

  insert into soapcache_private.check_examples
  select service, operation, "serviceKey", "messageKey", soapcache_private.from_ms(e.at), "ageMs", diff
  from jsonb_to_recordset(reports) as r (service text, operation text, example jsonb),
    jsonb_to_record(example) as e ("serviceKey" text, "messageKey" text, at float8, "ageMs" float8, diff text, epoch bigint)
  where example is not null and not soapcache_private.is_erased(service, operation, "serviceKey", "messageKey", epoch)
  order by service, operation
  on conflict (service, operation) do update set service_key = excluded.service_key, message_key = excluded.message_key,
    at = excluded.at, age_ms = excluded.age_ms, diff = excluded.diff;
$$;

-- An example is a piece of a reply, so `erase` takes it too.
create function soapcache_private.erase_example() returns trigger language plpgsql as $$
begin
  delete from soapcache_private.check_examples where service = new.service and message_key = new.message_key;
  return null;
end
$$;
create trigger erase_example after insert on soapcache_private.invalidations
for each row when (new.erase) execute function soapcache_private.erase_example();

-- A sample that has shrunk with age takes all calls again.
create function soapcache_private.prune_samples(at timestamptz, bounds jsonb) returns void language plpgsql as $$
declare
  oldest float8 := soapcache_private.to_ms(at) - (bounds ->> 'ageMs')::float8;
  aged bigint;
begin
  for aged in
    select id from soapcache_private.observed_operations o
    where (select coalesce(min(c.at), 0) from soapcache_private.observations c where c.operation = o.id) < oldest
  loop
    perform soapcache_private.lock_observations();
    perform soapcache_private.drop_observations(aged, oldest, 'infinity');
    update soapcache_private.observed_operations set share = 1
    where id = aged and 8 * calls < (bounds ->> 'calls')::int and 8 * bytes < (bounds ->> 'bytes')::bigint;
    delete from soapcache_private.observed_operations where id = aged and calls = 0;
  end loop;
  delete from soapcache_private.checks where hour < soapcache_private.from_ms(oldest);
  delete from soapcache_private.check_examples e where e.at < soapcache_private.from_ms(oldest);
end
$$;

-- The bounds are Wilson's, at 95%: the same as shareBounds() in src/base/statistics.ts.
create view soapcache.verified_hits as
select service, operation, checked, outdated, share as outdated_ratio, greatest(high - share, share - low) as margin,
       low as outdated_ratio_low, high as outdated_ratio_high,
       e.at as example_at, e.message_key as example_message_key, make_interval(secs => e.age_ms / 1000) as example_age,
       e.diff as example_diff
from (
  select service, operation, sum(checked)::bigint as checked, sum(outdated)::bigint as outdated,
         (sum(outdated) / sum(checked))::float8 as share
  from soapcache_private.checks where hour > now() - interval '25 hours' group by service, operation having sum(checked) > 0
) c
left join soapcache_private.check_examples e using (service, operation),
lateral (select share + 1.96 ^ 2 / (2 * checked) as middle, 1 + 1.96 ^ 2 / checked as scale,
                1.96 * sqrt(share * (1 - share) / checked + (1.96 / (2 * checked)) ^ 2) as half) w,
lateral (select greatest(0, (middle - half) / scale) as low, least(1, (middle + half) / scale) as high) b;

do $$
begin
  if exists (select from pg_roles where rolname = 'soapcache_reader') then
    grant select on soapcache.verified_hits to soapcache_reader;
  end if;
end
$$;
