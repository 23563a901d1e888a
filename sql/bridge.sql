-- soapcache's SQL functions, for any database that can reach the gateway's bridge. Safe to run again.

select pg_advisory_xact_lock(hashtext('soapcache'), 0);
create schema if not exists soapcache;
create schema if not exists soapcache_bridge;
revoke all on schema soapcache_bridge from public;
create extension if not exists dblink schema soapcache_bridge;

-- One row. Only the owner can read it, and the functions below run as the owner.
create table if not exists soapcache_bridge.connection (
  only_row boolean primary key default true check (only_row),
  address text not null,
  conninfo text not null
);

-- dblink may already be installed in another schema. These name it in full, so that no search path is trusted.
do $do$
declare
  dblink text := (select extnamespace::regnamespace::text from pg_extension where extname = 'dblink');
begin
  execute format($f$
    create or replace function soapcache_bridge.connect() returns void language plpgsql as $b$
    declare
      bridge soapcache_bridge.connection;
      cause text;
    begin
      -- A kept connection is tested before a call goes out on it, never by sending that call again.
      begin
        perform %1$s.dblink_exec('soapcache', 'ping');
        return;
      exception when others then null;
      end;
      if 'soapcache' = any(%1$s.dblink_get_connections()) then perform %1$s.dblink_disconnect('soapcache'); end if;

      select * into bridge from soapcache_bridge.connection;
      begin
        perform %1$s.dblink_connect('soapcache', bridge.conninfo);
      exception when others then
        get stacked diagnostics cause = pg_exception_detail;
        if cause ~* 'certificate' then
          raise exception 'soapcache: cannot verify the certificate of the gateway at %%', bridge.address
            using errcode = '08001', detail = cause,
              hint = 'It must come from bridge.tls.ca and name that host. After a change, run "soapcache sql install" again.';
        end if;
        raise exception 'soapcache: cannot reach the gateway at %%', bridge.address
          using errcode = '08001', detail = cause, hint = 'Is "soapcache serve" running, with its bridge at that address?';
      end;
    end
    $b$;

    create or replace function soapcache_bridge.send(message text)
    returns table (ordinal integer, outcome text, payload text, fault_code text, fault text) language plpgsql as $b$
    begin
      return query select * from %1$s.dblink('soapcache', message) r (o integer, a text, b text, c text, d text);
    exception when connection_exception then
      raise exception 'soapcache: lost the gateway at %% during a call, which is not sent again',
        (select address from soapcache_bridge.connection) using errcode = '08006', detail = sqlerrm;
    end
    $b$
  $f$, dblink);
end
$do$;

-- The setting soapcache.max_age in seconds, or null. It takes what an interval does, such as 30s, 5 min or 0.
create or replace function soapcache_bridge.max_age() returns bigint language plpgsql stable as $$
declare
  setting text := nullif(current_setting('soapcache.max_age', true), '');
  seconds numeric;
begin
  if setting is null then return null; end if;
  begin
    seconds := extract(epoch from setting::interval);
  exception when data_exception then null;
  end;
  if seconds >= 0 then return floor(least(seconds, 2147483647)); end if;
  raise exception 'soapcache: soapcache.max_age must be a duration such as 30s or 5min, not "%"', setting
    using errcode = 'SC002';
end
$$;

-- Earlier forms, which had no headers.
drop function if exists soapcache_bridge.exchange(text, text, text, text[], integer),
  soapcache_bridge.one(text, text, text, text), soapcache_bridge.many(text, text, text[], integer);

-- Base64 of UTF-8 as text, or null if it has a character that this database's encoding lacks.
create or replace function soapcache_bridge.exact_text(encoded text) returns text language plpgsql stable strict as $$
begin
  return convert_from(decode(encoded, 'base64'), 'UTF8');
exception when untranslatable_character then
  return null;
end
$$;

-- The same for a message, in which each such character becomes a question mark.
create or replace function soapcache_bridge.readable_text(encoded text) returns text language sql stable strict as $$
  select coalesce(soapcache_bridge.exact_text(encoded), (
    select string_agg(coalesce(soapcache_bridge.exact_text(encode(decode(bytes[1], 'hex'), 'base64')), '?'), '' order by n)
    from regexp_matches(encode(decode(encoded, 'base64'), 'hex'), '(?:[0-7].)+|[cd]...|e.....|f.......', 'g')
      with ordinality c (bytes, n)
  ))
$$;

-- Rows come as calls finish. A row numbered 0 says that there are more.
create or replace function soapcache_bridge.exchange(
  service text, operation text, action text, inputs text[], parallelism integer, headers jsonb
) returns table (ordinal integer, outcome text, payload text, fault_code text, fault text) language plpgsql as $$
declare
  message text := encode(convert_to(json_build_object(
    'service', service, 'operation', operation, 'action', action, 'inputs', inputs, 'parallelism', parallelism,
    'headers', headers::text, 'maxAge', soapcache_bridge.max_age(), 'validate', true
  )::text, 'UTF8'), 'base64');
  r record;
  next_message text;
begin
  perform soapcache_bridge.connect();
  while message is not null loop
    next_message := null;
    for r in select * from soapcache_bridge.send(message) loop
      if r.ordinal = 0 then
        next_message := 'more';
      else
        ordinal := r.ordinal;
        outcome := r.outcome;
        payload := soapcache_bridge.exact_text(r.payload);
        fault_code := soapcache_bridge.readable_text(r.fault_code);
        fault := soapcache_bridge.readable_text(r.fault);
        if payload is null and r.payload is not null then
          outcome := 'error';
          fault := format('the reply has a character that this database''s encoding, %s, cannot hold', getdatabaseencoding());
        end if;
        return next;
      end if;
    end loop;
    message := next_message;
  end loop;
end
$$;

create or replace function soapcache_bridge.one(
  service text, operation text, action text, input text, headers jsonb default null
) returns text language plpgsql as $$
declare
  r record;
begin
  if service is null or input is null then return null; end if;
  select * into r from soapcache_bridge.exchange(service, operation, action, array[input], 1, headers);
  if r.outcome = 'fault' then
    raise exception 'SOAP fault %: %', r.fault_code, r.fault using errcode = 'SC001', detail = r.fault_code;
  elsif r.outcome = 'error' then
    raise exception 'soapcache: %', r.fault using errcode = 'SC002';
  end if;
  return r.payload;
end
$$;

create or replace function soapcache_bridge.many(
  service text, operation text, inputs text[], parallelism integer, headers jsonb default 'null'
) returns table (ordinal integer, payload text, outcome text, fault text) language sql strict as $$
  select n, r.payload, r.outcome, coalesce(r.fault_code || ': ', '') || r.fault
  from generate_series(1, cardinality(inputs)) n
  left join soapcache_bridge.exchange(service, nullif(operation, ''), null, inputs, parallelism, headers) r on r.ordinal = n
  order by n
$$;

create or replace function soapcache.call(service text, envelope xml, action text default null) returns xml
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  return xmlparse(document soapcache_bridge.one(service, null, action, envelope::text));
end
$$;

create or replace function soapcache.invoke(service text, operation text, args jsonb) returns jsonb
language plpgsql strict security definer set search_path = pg_catalog, pg_temp as $$
begin
  return soapcache_bridge.one(service, operation, null, args::text)::jsonb;
end
$$;

create or replace function soapcache.invoke(service text, operation text, args jsonb, headers jsonb) returns jsonb
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if operation is null then return null; end if;
  return soapcache_bridge.one(service, operation, null, args::text, headers)::jsonb;
end
$$;

create or replace function soapcache.call_many(service text, envelopes xml[], parallelism integer default 8)
returns table (ordinal integer, response xml, outcome text, fault text)
language sql strict security definer set search_path = pg_catalog, pg_temp as $$
  select ordinal, xmlparse(document payload), outcome, fault
  from soapcache_bridge.many(service, '', envelopes::text[], parallelism)
$$;

create or replace function soapcache.invoke_many(
  service text, operation text, args jsonb[], parallelism integer default 8, headers jsonb default null
) returns table (ordinal integer, response jsonb, outcome text, fault text)
language sql security definer set search_path = pg_catalog, pg_temp as $$
  select ordinal, payload::jsonb, outcome, fault
  from soapcache_bridge.many(service, operation, args::text[], parallelism, coalesce(headers, 'null'))
$$;

-- An earlier installation had the functions without headers. Whoever could call those can call these. Beside the new
-- invoke_many the old would make calls ambiguous, so it goes, or moves out of the way if a view needs it.
do $$
declare
  earlier regprocedure := to_regprocedure('soapcache.invoke_many(text, text, jsonb[], integer)');
  granted record;
begin
  if earlier is null then return; end if;
  for granted in
    select successor, grantee::regrole as role, is_grantable
    from (values
      (earlier, 'soapcache.invoke_many(text, text, jsonb[], integer, jsonb)'),
      ('soapcache.invoke(text, text, jsonb)', 'soapcache.invoke(text, text, jsonb, jsonb)')
    ) f (predecessor, successor)
    join pg_proc on oid = predecessor, aclexplode(proacl)
    where grantee <> 0
  loop
    execute format('grant execute on function %s to %s %s', granted.successor, granted.role,
      case when granted.is_grantable then 'with grant option' end);
  end loop;
  begin
    execute 'drop function ' || earlier;
  exception when dependent_objects_still_exist then
    execute format('alter function %s set schema soapcache_bridge', earlier);
  end;
end
$$;

-- Lets a role call. Run it as the owner of these functions.
create or replace procedure soapcache_bridge.grant_to(role name) language plpgsql as $$
begin
  execute format('grant execute on function soapcache.call, soapcache.call_many, soapcache.invoke(text, text, jsonb),
    soapcache.invoke(text, text, jsonb, jsonb), soapcache.invoke_many to %I', role);
end
$$;

grant usage on schema soapcache to public;
revoke all on function soapcache.call, soapcache.call_many, soapcache.invoke(text, text, jsonb),
  soapcache.invoke(text, text, jsonb, jsonb), soapcache.invoke_many from public;

-- Roles belong to the whole server: it may be there already, or the owner may not be allowed to make it.
do $$
begin
  begin
    create role soapcache_caller nologin;
  exception when duplicate_object or unique_violation or insufficient_privilege then null;
  end;
  if exists (select from pg_roles where rolname = 'soapcache_caller') then
    call soapcache_bridge.grant_to('soapcache_caller');
  end if;
end
$$;
