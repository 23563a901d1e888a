-- What readers see: the tables as they will be once all that the log covers has been removed.

-- The request's Body, under keepRequest.
alter table soapcache_private.stored_entries add request text;
alter table soapcache_private.versions add request text;

-- A version that only repeats the one before it, after a gap, has no body of its own. All such versions of a reply
-- share one here, so that a key which is often invalidated and seldom changes costs little.
alter table soapcache_private.versions alter body drop not null;
create table soapcache_private.repeated_bodies (
  id bytea not null,
  content text not null,
  body bytea not null,
  body_text text,
  primary key (id, content)
);

create function soapcache_private.drop_repeated_bodies() returns trigger language plpgsql as $$
begin
  delete from soapcache_private.repeated_bodies r using (select distinct id, content from gone where body is null) g
  where (r.id, r.content) = (g.id, g.content) and (
    select true from soapcache_private.versions v where v.id = g.id and v.content = g.content and v.body is null limit 1
  ) is null;
  return null;
end
$$;

create trigger drop_repeated_bodies after delete on soapcache_private.versions referencing old table as gone
for each statement execute function soapcache_private.drop_repeated_bodies();

drop index soapcache_private.entries_without_name;
create index entries_by_service_key on soapcache_private.stored_entries (service, reach, left(service_key, 200));
-- One request may bring thousands of labels, and the search for each would read all of the index's pending list.
alter index soapcache_private.entries_by_reads set (fastupdate = off);
select gin_clean_pending_list('soapcache_private.entries_by_reads');

-- The stored entries that these invalidations cover, some more than once. Invalidations that differ only in their
-- message keys reach the same unnamed and broad entries, so one of them stands for all in that search.
create function soapcache_private.covered_by(given soapcache_private.invalidations[]) returns setof bytea
language plpgsql stable parallel safe set enable_seqscan = off set jit = off set plan_cache_mode = force_generic_plan as $$
declare
  i soapcache_private.invalidations;
  reaches text[];
begin
  return query
  select e.id from unnest(given) g, lateral (
    select * from soapcache_private.stored_entries where message_key = g.message_key offset 0
  ) e
  where e.epoch < g.epoch and soapcache_private.covers(g, e.service, e.operation, e.service_key, e.message_key, e.reach, e.reads);

  return query
  select e.id from (select label, max(g.epoch) as epoch from unnest(given) g, unnest(g.labels) label group by label) l, lateral (
    select id, epoch from soapcache_private.stored_entries where reads && array[l.label] and reads is not null offset 0
  ) e
  where e.epoch < l.epoch;

  for i in
    select distinct on (service, operation, service_key, soapcache_private.is_plain(message_key)) * from unnest(given)
    where labels is null order by service, operation, service_key, soapcache_private.is_plain(message_key), epoch desc
  loop
    reaches := case when i.message_key is null then '{named,unnamed,broad}'
                    when soapcache_private.is_plain(i.message_key) then '{unnamed,broad}' else '{broad}' end;
    return query
    select id from soapcache_private.stored_entries
    where i.service_key is null and service = i.service and reach = any(reaches)
      and epoch < i.epoch and operation = coalesce(i.operation, operation)
    union all
    select id from soapcache_private.stored_entries
    where service = i.service and reach = any(reaches) and left(service_key, 200) = left(i.service_key, 200)
      and service_key = i.service_key and epoch < i.epoch and operation = coalesce(i.operation, operation);
  end loop;
end
$$;

-- All the rows that await their removal.
create function soapcache_private.outdated_ids() returns setof bytea language plpgsql stable parallel safe security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
  head soapcache_private.log_head := (select h from soapcache_private.log_head h);
  removed bigint := (select removed_epoch from soapcache_private.bookkeeping);
begin
  if removed = head.epoch then return; end if;
  if removed < head.rewound_epoch then
    return query select id from soapcache_private.stored_entries where epoch < head.rewound_epoch;
  end if;
  return query
  select soapcache_private.covered_by(array(select i from soapcache_private.invalidations i where epoch > removed));
end
$$;

-- For those who read a few rows: each is checked on its own. Those who may read them all ask outdated_ids() once.
create view soapcache_private.checked_entries as
select e.*, case
  when greatest(epoch, (select removed_epoch from soapcache_private.bookkeeping)) < (select epoch from soapcache_private.log_head)
  then soapcache_private.invalidated_at(service, operation, service_key, message_key, reach, reads, epoch)
end as invalidated_at
from soapcache_private.stored_entries e;

-- The entries that stand.
create view soapcache_private.entries as select * from soapcache_private.checked_entries where invalidated_at is null;

-- When and why a version ends, if its entry goes at `at`. It outlasts its last sighting, whatever the clocks say.
create function soapcache_private.end_time(
  at timestamptz, stale_until timestamptz, valid_from timestamptz, last_seen_at timestamptz
) returns timestamptz language sql stable parallel safe
return greatest(least(at, stale_until), greatest(last_seen_at, valid_from) + interval '1 microsecond');

create function soapcache_private.end_reason(at timestamptz, stale_until timestamptz, reason text) returns text
language sql immutable parallel safe return case when stale_until <= at then 'expired' else reason end;

create view soapcache_private.history as
select id, valid_from,
  coalesce(valid_to, case when id in (select soapcache_private.outdated_ids()) then (
    select soapcache_private.end_time(e.invalidated_at, e.stale_until, v.valid_from, v.last_seen_at)
    from soapcache_private.checked_entries e where e.id = v.id
  ) end) as valid_to,
  coalesce(end_reason, case when id in (select soapcache_private.outdated_ids()) then (
    select soapcache_private.end_reason(e.invalidated_at, e.stale_until, 'invalidated')
    from soapcache_private.checked_entries e where e.id = v.id
  ) end) as end_reason,
  first_seen_at, last_seen_at, service, operation, service_key, message_key, variant, reach, content,
  coalesce(body, (select body from soapcache_private.repeated_bodies r where (r.id, r.content) = (v.id, v.content))) as body,
  case when body is not null then body_text
       else (select body_text from soapcache_private.repeated_bodies r where (r.id, r.content) = (v.id, v.content))
  end as body_text,
  request
from soapcache_private.versions v;

create or replace view soapcache.current_cache as
select e.service, e.operation, e.service_key, e.message_key, e.variant,
       soapcache.reply_xml(e.body, e.body_text) as response,
       e.stored_at, e.expires_at, e.stale_until, u.hits, u.last_used_at, u.bytes,
       soapcache.reply_xml(null, e.request) as request
from soapcache_private.stored_entries e left join soapcache_private.usage u using (id)
where e.id not in (select soapcache_private.outdated_ids());

create or replace view soapcache.historical_cache as
select service, operation, service_key, message_key, variant,
       soapcache.reply_xml(body, body_text) as response,
       valid_from, valid_to, end_reason, last_seen_at,
       soapcache.reply_xml(null, request) as request
from soapcache_private.history;

-- The start of a request's text values, for a list of entries.
create function soapcache_private.values_in(request text) returns text language sql immutable parallel safe
return left(replace(replace(replace(
  btrim(regexp_replace(left(request, 8000), '(\s*<[^>]*(>|$))+\s*', ' ', 'g')), '&lt;', '<'), '&gt;', '>'), '&amp;', '&'), 120);
