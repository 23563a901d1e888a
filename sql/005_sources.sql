-- The version of each watched table and column, as last seen in its source.
create table soapcache_private.source_versions (
  id text primary key,
  -- Its first word is the version. The rest is what the next check needs to know of this one.
  version text not null,
  checked_at timestamptz not null
);

-- Notes versions and, in the same transaction, outdates the readers of those that differ. A version that was never
-- seen differs. Returns the epoch that a gateway must have reached before it relies on them.
create function soapcache_private.record_versions(versions jsonb, at float8) returns bigint language plpgsql as $$
declare
  changed jsonb;
begin
  perform soapcache_private.lock_writes();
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
    perform soapcache_private.invalidate(jsonb_build_array(jsonb_build_object('id', gen_random_uuid(), 'at', at, 'labels', changed)));
  end if;
  return (select epoch from soapcache_private.state);
end
$$;
