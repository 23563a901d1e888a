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

-- Rows come as calls finish. A row numbered 0 says that there are more.
create or replace function soapcache_bridge.exchange(
  service text, operation text, action text, inputs text[], parallelism integer
) returns table (ordinal integer, outcome text, payload text, fault_code text, fault text) language plpgsql as $$
declare
  message text := encode(convert_to(json_build_object(
    'service', service, 'operation', operation, 'action', action, 'inputs', inputs, 'parallelism', parallelism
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
        payload := convert_from(decode(r.payload, 'base64'), 'UTF8');
        fault_code := convert_from(decode(r.fault_code, 'base64'), 'UTF8');
        fault := convert_from(decode(r.fault, 'base64'), 'UTF8');
        return next;
      end if;
    end loop;
    message := next_message;
  end loop;
end
$$;

create or replace function soapcache_bridge.one(service text, operation text, action text, input text) returns text
language plpgsql as $$
declare
  r record;
begin
  if service is null or input is null then return null; end if;
  select * into r from soapcache_bridge.exchange(service, operation, action, array[input], 1);
  if r.outcome = 'fault' then
    raise exception 'SOAP fault %: %', r.fault_code, r.fault using errcode = 'SC001', detail = r.fault_code;
  elsif r.outcome = 'error' then
    raise exception 'soapcache: %', r.fault using errcode = 'SC002';
  end if;
  return r.payload;
end
$$;

create or replace function soapcache_bridge.many(service text, operation text, inputs text[], parallelism integer)
returns table (ordinal integer, payload text, outcome text, fault text) language sql strict as $$
  select n, r.payload, r.outcome, coalesce(r.fault_code || ': ', '') || r.fault
  from generate_series(1, cardinality(inputs)) n
  left join soapcache_bridge.exchange(service, nullif(operation, ''), null, inputs, parallelism) r on r.ordinal = n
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

create or replace function soapcache.call_many(service text, envelopes xml[], parallelism integer default 8)
returns table (ordinal integer, response xml, outcome text, fault text)
language sql strict security definer set search_path = pg_catalog, pg_temp as $$
  select ordinal, xmlparse(document payload), outcome, fault
  from soapcache_bridge.many(service, '', envelopes::text[], parallelism)
$$;

create or replace function soapcache.invoke_many(service text, operation text, args jsonb[], parallelism integer default 8)
returns table (ordinal integer, response jsonb, outcome text, fault text)
language sql strict security definer set search_path = pg_catalog, pg_temp as $$
  select ordinal, payload::jsonb, outcome, fault from soapcache_bridge.many(service, operation, args::text[], parallelism)
$$;

-- Lets a role call. Run it as the owner of these functions.
create or replace procedure soapcache_bridge.grant_to(role name) language plpgsql as $$
begin
  execute format('grant execute on function soapcache.call, soapcache.call_many, soapcache.invoke, soapcache.invoke_many to %I', role);
end
$$;

grant usage on schema soapcache to public;
revoke all on function soapcache.call, soapcache.call_many, soapcache.invoke, soapcache.invoke_many from public;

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
