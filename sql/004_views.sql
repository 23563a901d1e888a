-- The public views, described in docs/history.md.

-- The stored bytes as xml. The text is UTF-8 by now, so a byte-order mark or a declared encoding would mislead
-- xpath(). A reply past libxml2's own limits gives null, not an error that would hide every other row.
create function soapcache.reply_xml(body bytea, body_text text) returns xml language sql stable parallel safe as $$
  select case when xml_is_well_formed_document(bare) then xmlparse(document bare) end
  from (select coalesce(body_text, convert_from(body, 'UTF8')) as whole) decoded,
       regexp_replace(whole, '^[^<]*(<\?xml\s[^>]*>)?', '') as bare
$$;

create view soapcache.current_cache as
select e.service, e.operation, e.service_key, e.message_key, e.variant,
       soapcache.reply_xml(e.body, e.body_text) as response,
       e.stored_at, e.expires_at, e.stale_until, u.hits, u.last_used_at, u.bytes
from soapcache_private.entries e left join soapcache_private.usage u using (id);

create view soapcache.historical_cache as
select service, operation, service_key, message_key, variant,
       soapcache.reply_xml(body, body_text) as response,
       valid_from, valid_to, end_reason, last_seen_at
from soapcache_private.history;

create function soapcache.as_of(timestamptz) returns setof soapcache.historical_cache language sql stable as $$
  select * from soapcache.historical_cache where valid_from <= $1 and (valid_to is null or valid_to > $1)
$$;

create view soapcache.change_rates as
with versions as (
  select service, operation, id, valid_from, last_seen_at,
         content <> lag(content) over key as changed, valid_from - lag(valid_from) over key as previous_life
  from soapcache_private.history
  window key as (partition by id order by valid_from)
)
select service, operation, count(distinct id) as keys, count(*) as versions,
       count(*) filter (where changed) as changes,
       avg(previous_life) filter (where changed) as mean_time_between_changes,
       min(previous_life) filter (where changed) as shortest_time_between_changes,
       max(last_seen_at - valid_from) as longest_seen_unchanged
from versions group by service, operation;

create view soapcache.call_stats as
select minute, service, operation, outcome, nullif(detail, '') as detail, calls, provider_calls, provider_ms
from soapcache_private.calls;

create view soapcache.service_expressions as
select service, expression, 'operator' as set_by, updated_at
from soapcache_private.configured_rules where pattern = '' and expression is not null
union all
select l.service, l.rule #>> '{provider,serviceKey}', 'provider', max(l.updated_at)
from soapcache_private.learnt_rules l
join soapcache_private.configured_rules c on c.service = l.service and c.pattern = ''
where c.provider_rules and c.expression is null and l.rule #>> '{provider,serviceKey}' is not null
group by 1, 2;

-- A null expression is the default key. The operator's rows are by name or pattern, so they have no service key.
create view soapcache.message_expressions as
select service, pattern as operation, null::text as service_key, expression,
       ttl_ms * interval '1 millisecond' as ttl, 'operator' as set_by, updated_at
from soapcache_private.configured_rules where pattern <> '' and (expression is not null or ttl_ms is not null)
union all
select l.service, o.name, l.rule #>> '{provider,seenServiceKey}', l.rule #>> '{provider,messageKey}',
       (l.rule #>> '{provider,ttl}')::float8 * interval '1 millisecond', 'provider', l.updated_at
from soapcache_private.learnt_rules l
cross join regexp_replace(l.operation, '^.*\}', '') o (name)
join soapcache_private.configured_rules c on c.service = l.service and c.pattern = ''
where c.provider_rules and l.rule ? 'provider' and not coalesce((
  select p.expression is not null or p.ttl_ms = 0 from soapcache_private.configured_rules p
  where p.service = l.service and p.pattern <> '' and o.name like replace(replace(p.pattern, '_', '\_'), '*', '%')
  order by p.pattern = o.name desc, length(replace(p.pattern, '*', '')) desc limit 1
), false);

-- Roles belong to the whole server: another cache may have made this one, or the owner may not be allowed to.
do $$
begin
  begin
    create role soapcache_reader nologin;
  exception when duplicate_object or unique_violation or insufficient_privilege then null;
  end;
  if exists (select from pg_roles where rolname = 'soapcache_reader') then
    grant usage on schema soapcache to soapcache_reader;
    grant select on all tables in schema soapcache to soapcache_reader;
  end if;
end
$$;
