-- The log decides what stands. An invalidation is an append and nothing more: an entry that it covers is hidden from
-- that moment, and removed later. docs/architecture.md has the ordering argument.
--
-- Functions that probe a table turn sequential scans off. Their plans are kept, and one that was made while the table
-- was small would otherwise scan it once it has grown.

-- In the order in which running gateways take them, so that they wait and do not deadlock.
select soapcache_private.lock_writes();
lock table soapcache_private.state, soapcache_private.invalidations, soapcache_private.entries,
  soapcache_private.history;

drop function soapcache_private.store, soapcache_private.store_one, soapcache_private.put,
  soapcache_private.backfill_history, soapcache_private.continue_history, soapcache_private.add_version;
drop type soapcache_private.arrival, soapcache_private.wire_record;

-- One row, which only appends write.
create table soapcache_private.log_head (
  only_row boolean primary key default true check (only_row),
  -- The number of the last invalidation. Numbers are given out under the log's lock, so they commit in order.
  epoch bigint not null,
  -- Where the log was last seen: see log_place().
  place text,
  -- The last time that the log was found to have lost its end. That counts as an invalidation of everything.
  rewound_epoch bigint not null default 0,
  rewound_at timestamptz,
  rewound_because text
);
insert into soapcache_private.log_head (epoch) select epoch from soapcache_private.state;

-- The former names become views, so that no reader can forget the log, not even a gateway that awaits its upgrade.
alter table soapcache_private.state rename to bookkeeping;
alter table soapcache_private.entries rename to stored_entries;
alter table soapcache_private.history rename to versions;

-- No row is left that an invalidation up to removed_epoch covers. Those up to listed_epoch are listed for removal.
alter table soapcache_private.bookkeeping rename epoch to removed_epoch;
alter table soapcache_private.bookkeeping add listed_epoch bigint not null default 0;
update soapcache_private.bookkeeping set listed_epoch = removed_epoch;

create view soapcache_private.state as
select cache_id, epoch, pruned_epoch, rules_version, entry_count, entry_bytes, removed_epoch, listed_epoch
from soapcache_private.bookkeeping, soapcache_private.log_head;

-- The last invalidation that the reply's gateway knew of when the call began. Only later ones can cover it.
-- The rows that are there have outlived the whole log so far, and a default says so without rewriting them.
do $$
begin
  execute format('alter table soapcache_private.stored_entries add epoch bigint not null default %1$s;
                  alter table soapcache_private.versions add epoch bigint not null default %1$s',
                 (select epoch from soapcache_private.log_head));
end
$$;
-- How far that gateway's clock was ahead of the database's.
alter table soapcache_private.stored_entries add clock_ahead_ms float8;

-- An invalidation leaves marks, and covers the entries that look for one of them. So a check costs a few probes of
-- this index, however long the log is. Marks are hashes: a collision would cost a miss.
create table soapcache_private.marks (
  mark bigint not null,
  epoch bigint not null,
  at timestamptz not null,
  primary key (mark, epoch)
);
create index invalidations_that_erase on soapcache_private.invalidations using hash (message_key) where erase;

create function soapcache_private.scope_of(service text, operation text, service_key text) returns bigint
language sql immutable parallel safe return hashtextextended(
  coalesce('=' || service_key, ''), hashtextextended(coalesce('=' || operation, ''), hashtextextended(service, 0)));

-- With invalidated_at(), this is the same rule as covers().
create function soapcache_private.marks_of(i soapcache_private.invalidations) returns bigint[]
language plpgsql immutable as $$
declare
  scope bigint := soapcache_private.scope_of(i.service, i.operation, i.service_key);
begin
  if i.labels is not null then return array(select distinct hashtextextended(label, 1) from unnest(i.labels) label); end if;
  if i.message_key is null then return array[hashtextextended('all', scope)]; end if;
  return array[hashtextextended('=' || i.message_key, scope),
               hashtextextended(case when soapcache_private.is_plain(i.message_key) then 'plain' else 'other' end, scope)];
end
$$;

insert into soapcache_private.marks
select unnest(soapcache_private.marks_of(i)), epoch, at from soapcache_private.invalidations i;

-- When a reply was first covered by an invalidation after its epoch, or null. The views call it for any reader.
create function soapcache_private.invalidated_at(
  service text, operation text, service_key text, message_key text, reach text, reads text[], after bigint
) returns timestamptz language plpgsql stable parallel safe security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off set plan_cache_mode = force_generic_plan as $$
declare
  sought bigint[] := '{}';
  scope bigint;
  label text;
begin
  foreach scope in array array[
    soapcache_private.scope_of(service, null, null), soapcache_private.scope_of(service, operation, null),
    soapcache_private.scope_of(service, null, service_key), soapcache_private.scope_of(service, operation, service_key)
  ] loop
    sought := sought || array[hashtextextended('all', scope), hashtextextended('=' || message_key, scope)];
    if reach <> 'named' then sought := sought || hashtextextended('plain', scope); end if;
    if reach = 'broad' then sought := sought || hashtextextended('other', scope); end if;
  end loop;
  foreach label in array coalesce(reads, '{}') loop
    sought := sought || hashtextextended(label, 1);
  end loop;

  return least(
    (select rewound_at from soapcache_private.log_head where rewound_epoch > after),
    (select min((select m.at from soapcache_private.marks m where m.mark = s.mark and m.epoch > after
                 order by m.epoch limit 1))
     from unnest(sought) s (mark)));
end
$$;

-- Only appends take it, so they wait for nothing but each other.
create function soapcache_private.lock_log() returns void language plpgsql as $$
begin
  perform pg_advisory_xact_lock(hashtext('soapcache'), 2);
  -- The provider will not send it again, so it must outlive a crash whatever the server's default.
  if current_setting('synchronous_commit') = 'off' then set local synchronous_commit = on; end if;
end
$$;

-- The log's end, in a form by which it can be recognised later: see log_holds().
create function soapcache_private.log_position() returns jsonb language plpgsql stable
set enable_seqscan = off set jit = off as $$
begin
  return (select jsonb_build_object(
    'epoch', h.epoch, 'id', (select id from soapcache_private.invalidations i where i.epoch = h.epoch))
    from soapcache_private.log_head h);
end
$$;

create function soapcache_private.invalidations_in(requests jsonb, after bigint)
returns setof soapcache_private.invalidations language sql stable as $$
  select after + n, id, soapcache_private.from_ms(at), service, operation, service_key, message_key, labels,
         coalesce(erase, false)
  from rows from (jsonb_to_recordset(requests) as (
    id uuid, at float8, service text, operation text, "serviceKey" text, "messageKey" text, labels text[], erase boolean
  )) with ordinality r (id, at, service, operation, service_key, message_key, labels, erase, n)
$$;

-- Logs invalidations, and gives the log's position after that. One seen before is skipped.
create function soapcache_private.append(requests jsonb) returns jsonb language plpgsql set work_mem = '32MB' as $$
declare
  last_epoch bigint;
begin
  perform soapcache_private.lock_log();
  with logged as (
    insert into soapcache_private.invalidations as i
    select * from soapcache_private.invalidations_in(requests, (select epoch from soapcache_private.log_head))
    on conflict (id) do nothing returning epoch, at, soapcache_private.marks_of(i) as marks
  ), marked as (
    -- They commit together, so one of them can stand for all that leave the same mark.
    insert into soapcache_private.marks select mark, max(epoch), min(at) from logged, unnest(marks) mark group by mark
  )
  select max(epoch) into last_epoch from logged;

  if last_epoch is not null then
    update soapcache_private.log_head set epoch = last_epoch;
    perform pg_notify('soapcache', '');
  end if;
  return soapcache_private.log_position();
end
$$;

-- Whether these positions, which a gateway once saw, are still part of the log, or were dealt with as lost.
create function soapcache_private.log_holds(positions jsonb) returns boolean language plpgsql stable
set enable_seqscan = off set jit = off as $$
begin
  return not exists (
    select from jsonb_to_recordset(positions) seen (epoch bigint, id uuid)
    where seen.epoch > (select greatest(rewound_epoch, pruned_epoch) from soapcache_private.log_head, soapcache_private.bookkeeping)
      and (select i.id = seen.id from soapcache_private.invalidations i where i.epoch = seen.epoch) is not true);
end
$$;

-- Differs after a failover, a recovery to a point in time, a restore from a dump, or in a copy of the embedded
-- server's files, even if no gateway saw the end that was lost.
create function soapcache_private.log_place() returns text language plpgsql stable as $$
declare
  place text := format('database %s, table %s', (select oid from pg_database where datname = current_database()),
                       'soapcache_private.invalidations'::regclass::oid)
                || coalesce(', files of ' || current_setting('soapcache.files_made_at', true), '');
begin
  if pg_is_in_recovery() then raise exception 'the database is a standby, which may lack the latest invalidations'; end if;
  begin
    return format('server %s, timeline %s, %s', (pg_control_system()).system_identifier,
                  left(pg_walfile_name(pg_current_wal_lsn()), 8), place);
  exception when insufficient_privilege or feature_not_supported or object_not_in_prerequisite_state then
    return place;
  end;
end
$$;

-- Invalidates everything. The numbering leaps to one that the clock gives, past any that the lost end can have used,
-- so that replies which are still on their way are covered too.
create function soapcache_private.declare_rewound(because text, at timestamptz, past bigint) returns void
language plpgsql as $$
declare
  leap bigint;
begin
  perform soapcache_private.lock_log();
  select greatest(greatest(epoch, past) + 1000000, soapcache_private.to_ms(clock_timestamp())::bigint * 100) into leap
  from soapcache_private.log_head;
  update soapcache_private.log_head
  set epoch = leap, rewound_epoch = leap, rewound_at = at, rewound_because = because, place = soapcache_private.log_place();
  perform pg_notify('soapcache', '');
end
$$;

-- For a gateway that has found the log in doubt. Of several that do, the first declares it rewound.
create function soapcache_private.mend_log(positions jsonb, at timestamptz) returns void language plpgsql as $$
declare
  here text := soapcache_private.log_place();
  last_place text;
  past bigint := (select max(epoch) from jsonb_to_recordset(positions) seen (epoch bigint));
begin
  perform soapcache_private.lock_log();
  select place into last_place from soapcache_private.log_head;
  if not soapcache_private.log_holds(positions) then
    perform soapcache_private.declare_rewound('it lacks invalidations that a gateway had seen', at, past);
  elsif last_place <> here then
    perform soapcache_private.declare_rewound(format('it was in %s, and is now in %s', last_place, here), at, past);
  elsif last_place is null then
    update soapcache_private.log_head set place = here;
  end if;
end
$$;

-- What a gateway reads several times a second: Changes in src/storage/database/feed.ts.
create function soapcache_private.log_since(after bigint, positions jsonb, most integer) returns jsonb
language plpgsql stable set enable_seqscan = off set jit = off as $$
begin
  return (
    select jsonb_build_object(
      'position', soapcache_private.log_position(),
      'inDoubt', place is distinct from soapcache_private.log_place() or not soapcache_private.log_holds(positions),
      'rewoundBecause', case when rewound_epoch > after and after >= 0 then rewound_because end,
      'invalidations', case when after between greatest(pruned_epoch, rewound_epoch, epoch - most) and epoch then (
        select coalesce(jsonb_agg(jsonb_strip_nulls(jsonb_build_object(
          'service', service, 'operation', operation, 'serviceKey', service_key, 'messageKey', message_key,
          'labels', labels))), '[]')
        from soapcache_private.invalidations i where i.epoch > after
      ) end,
      'rulesVersion', rules_version,
      'databaseTime', soapcache_private.to_ms(clock_timestamp()))
    from soapcache_private.log_head, soapcache_private.bookkeeping);
end
$$;

create or replace function soapcache_private.record_versions(versions jsonb, at float8) returns bigint
language plpgsql as $$
declare
  changed jsonb;
begin
  perform soapcache_private.lock_log();
  select jsonb_agg(distinct label) into changed
  from jsonb_to_recordset(versions) v (id text, version text, labels text[])
  left join soapcache_private.source_versions known using (id)
  cross join unnest(v.labels) label
  where split_part(known.version, ' ', 1) is distinct from split_part(v.version, ' ', 1);

  insert into soapcache_private.source_versions
  select v.id, v.version, soapcache_private.from_ms(v."checkedAt")
  from jsonb_to_recordset(versions) v (id text, version text, "checkedAt" float8)
  on conflict (id) do update set version = excluded.version, checked_at = excluded.checked_at;

  if changed is not null then
    perform soapcache_private.append(jsonb_build_array(jsonb_build_object('id', gen_random_uuid(), 'at', at, 'labels', changed)));
  end if;
  return (select epoch from soapcache_private.log_head);
end
$$;

create or replace function soapcache_private.learn_rule(service text, operation text, rule jsonb) returns void
language sql as $$
  insert into soapcache_private.learnt_rules values (service, operation, rule)
  on conflict (service, operation) do update set rule = excluded.rule, updated_at = now();
  update soapcache_private.bookkeeping set rules_version = rules_version + 1;
  select pg_notify('soapcache', '');
$$;
