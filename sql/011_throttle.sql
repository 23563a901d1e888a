-- What each process uses of a service's throttle. A process reports its whole state each time, so a report that is lost,
-- late or rolled back is made good by the next.
create table soapcache_private.throttle_shares (
  service text not null,
  process uuid not null,
  -- A process that has stopped, or has been silent for too long, has no calls under way.
  alive_until timestamptz not null,
  active integer not null,
  -- For each of its recent calls, when it stops counting towards perSecond.
  recent timestamptz[] not null,
  day_ends timestamptz not null,
  day_calls integer not null,
  -- When its oldest waiting caller came, and until when that is to be believed.
  waiting_since timestamptz,
  waiting_until timestamptz,
  -- By tenant, until when its provider has asked for no calls, in milliseconds.
  hold_offs jsonb not null,
  primary key (service, process)
) with (fillfactor = 20);

-- Records a process's report, and lets it make as many of the calls that it wants as all processes' use leaves room for.
-- `Report` and `Grant` in src/storage/database/throttles.ts describe the argument and the result.
create function soapcache_private.take_permits(report jsonb) returns jsonb language plpgsql as $$
declare
  of_service text := report ->> 'service';
  me uuid := report ->> 'process';
  wanted integer := report ->> 'wanted';
  per_second integer := report -> 'limits' ->> 'perSecond';
  my_now timestamptz := soapcache_private.from_ms((report ->> 'now')::float8);
  my_active integer := report ->> 'active';
  my_day integer := report ->> 'dayCalls';
  ms constant interval := '1 millisecond';
  at timestamptz;
  my_recent timestamptz[];
  my_since timestamptz;
  all_recent timestamptz[];
  others record;
  tightest record;
  granted integer;
begin
  -- A crash of the server loses only what the processes will report again.
  set local synchronous_commit = off;
  perform pg_advisory_xact_lock(hashtext('soapcache throttle'), hashtext(of_service));
  at := clock_timestamp();
  my_recent := array(select at + left_ms::float8 * ms from jsonb_array_elements_text(report -> 'recentMs') left_ms);
  my_since := at - (report ->> 'waitedMs')::float8 * ms;

  delete from soapcache_private.throttle_shares
  where service = of_service and alive_until < at - interval '1 hour' and day_ends < my_now;
  select count(*) filter (where alive_until > at) as alive,
         coalesce(sum(active) filter (where alive_until > at), 0) as active,
         coalesce(sum(day_calls) filter (where day_ends > my_now), 0) as day_calls,
         min(waiting_since) filter (where waiting_until > at) as waiting_since,
         coalesce(jsonb_agg(hold_offs) filter (where hold_offs <> '{}'), '[]') as hold_offs
  into others from soapcache_private.throttle_shares where service = of_service and process <> me;
  all_recent := array(
    select until from unnest(my_recent) until
    union all
    select until from soapcache_private.throttle_shares, unnest(recent) until
    where service = of_service and process <> me and until > at
    order by 1);

  select name, greatest(room, 0) as room into tightest from (values
    (1, 'perDay', (report -> 'limits' ->> 'perDay')::bigint - others.day_calls - my_day),
    (2, 'perSecond', per_second - cardinality(all_recent)),
    (3, 'concurrent', (report -> 'limits' ->> 'concurrent')::bigint - others.active - my_active)
  ) limits (rank, name, room) where room is not null order by 2, rank limit 1;
  granted := least(wanted, tightest.room);
  -- Callers who have waited clearly longer in another process go first, and any caller goes before background work.
  if others.waiting_since < coalesce(my_since - 100 * ms, 'infinity') then granted := 0; end if;

  insert into soapcache_private.throttle_shares values (
    of_service, me, at + (report ->> 'aliveMs')::float8 * ms, my_active + granted,
    my_recent || array_fill(at + (report ->> 'countsMs')::float8 * ms, array[case when per_second is null then 0 else granted end]),
    soapcache_private.from_ms((report ->> 'dayEnds')::float8), my_day + granted,
    case when granted < wanted then my_since end, at + 300 * ms, report -> 'holdOffs')
  on conflict (service, process) do update set
    (alive_until, active, recent, day_ends, day_calls, waiting_since, waiting_until, hold_offs) =
    (excluded.alive_until, excluded.active, excluded.recent, excluded.day_ends, excluded.day_calls,
     excluded.waiting_since, excluded.waiting_until, excluded.hold_offs);

  return jsonb_build_object(
    'granted', granted,
    'limit', tightest.name,
    'room', tightest.room - granted,
    'secondEndsMs', extract(epoch from all_recent[1] - at) * 1000,
    'othersDayCalls', others.day_calls,
    'processes', others.alive + 1,
    'holdOffs', others.hold_offs);
end $$;
