-- soapcache's triggers, for a source database. Safe to run again.

create schema if not exists soapcache_source;

-- The last transaction that changed each table ('' for its rows) and column. A writer takes a slot that no running
-- transaction holds, so writers never wait for one another, and slots are reused, so the table does not grow.
create table if not exists soapcache_source.marks (
  table_name text not null,
  column_name text not null,
  slot integer not null,
  transaction_id bigint not null,
  primary key (table_name, column_name, slot)
) with (fillfactor = 20);

-- It holds names and transaction numbers, and no data.
grant usage on schema soapcache_source to public;
grant select on soapcache_source.marks to public;

create or replace function soapcache_source.mark(watched text, changed text[], free_slot integer) returns void
language plpgsql as $$
begin
  insert into soapcache_source.marks select watched, unnest(changed), free_slot, txid_current()
  on conflict (table_name, column_name, slot) do update set transaction_id = excluded.transaction_id;
end
$$;

-- Its arguments are the table's name in the config and a setting's name. In that setting a transaction remembers what
-- it has marked, and the setting rolls back with it.
create or replace function soapcache_source.note_change() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set extra_float_digits = 3 as $$
declare
  marked text[] := coalesce(nullif(current_setting(tg_argv[1], true), ''), '{}');
  changed text[] := array[''];
  versions json[];
  slot integer;
begin
  if '' = any(marked) then return null; end if;
  if tg_op = 'UPDATE' then versions := array[to_json(old), to_json(new)]; end if;
  -- A json column may hold escapes that json_each refuses. Such a row counts as a change of the whole table.
  if strpos(versions[1]::text || versions[2]::text, chr(92) || 'u') = 0 then
    -- As text, since some types have no equality and 1.0 equals 1.00.
    select array_agg(name) into changed
    from rows from (json_each(versions[1]), json_each(versions[2])) c (name, before, same_name, after)
    where before::text <> after::text and name <> all(marked);
    if changed is null then return null; end if;
  end if;

  slot := pg_backend_pid() % 16;
  loop
    if pg_try_advisory_xact_lock(hashtext('soapcache_source'), slot) then
      if current_setting('transaction_isolation') = 'read committed' then
        perform soapcache_source.mark(tg_argv[0], changed, slot);
        exit;
      end if;
      -- The slot's last user may have committed after this transaction's snapshot. That must not fail the writer.
      begin
        perform soapcache_source.mark(tg_argv[0], changed, slot);
        exit;
      exception when serialization_failure then
        if slot > 10000 then raise; end if;
      end;
    end if;
    slot := slot + 1;
  end loop;
  perform set_config(tg_argv[1], (marked || changed)::text, true);
  return null;
end
$$;

-- A table with a key has a log in place of marks: for each slot, a ring of its last 1,000 changes. A slot is held until
-- the commit, so its numbers are in the order of the commits. Nothing prunes the rings, and they do not grow.
create table if not exists soapcache_source.keys (
  table_name text primary key,
  relation regclass not null,
  key_name text not null
);

create table if not exists soapcache_source.heads (
  table_name text not null,
  slot integer not null,
  number bigint not null,
  stamp bigint not null,
  primary key (table_name, slot)
) with (fillfactor = 20);

-- Null for a key is any row, and null for the columns is all.
create table if not exists soapcache_source.ring (
  table_name text not null,
  slot integer not null,
  place integer not null,
  number bigint not null,
  stamp bigint not null,
  old_key text,
  new_key text,
  columns text[],
  primary key (table_name, slot, place)
) with (fillfactor = 70);

-- Keys are data, so they show only to those who may read them in their table.
create or replace view soapcache_source.changes with (security_barrier) as
select table_name, slot, place, number, stamp, columns,
       case when may_read then old_key end as old_key, case when may_read then new_key end as new_key
from soapcache_source.ring left join (
  select table_name, has_column_privilege(attrelid, attnum, 'select') and not row_security_active(attrelid) as may_read
  from soapcache_source.keys join pg_attribute on attrelid = relation and attname = key_name
) rights using (table_name);

grant select on soapcache_source.keys, soapcache_source.heads, soapcache_source.changes to public;

create or replace function soapcache_source.append(
  watched text, free_slot integer, key_before text, key_after text, changed text[]
) returns void language plpgsql as $$
begin
  with head as (
    insert into soapcache_source.heads as h values (watched, free_slot, 1, txid_current())
    on conflict (table_name, slot) do update set number = h.number + 1, stamp = excluded.stamp returning number, stamp
  )
  insert into soapcache_source.ring
  select watched, free_slot, number % 1000, number, stamp, key_before, key_after, changed from head
  on conflict (table_name, slot, place) do update
  set number = excluded.number, stamp = excluded.stamp, old_key = excluded.old_key, new_key = excluded.new_key,
      columns = excluded.columns;
end
$$;

-- Its arguments are those of note_change, and the key. The setting holds the transaction's count of entries, and its slot.
create or replace function soapcache_source.note_row() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp set extra_float_digits = 3 as $$
declare
  -- Past this many rows, a transaction logs one change of the whole table, and no more.
  bulk constant integer := 500;
  noted integer[] := coalesce(nullif(current_setting(tg_argv[1], true), ''), '{0}');
  slot integer := noted[2];
  row_before json;
  row_after json;
  key_before text;
  key_after text;
  changed text[];
begin
  if noted[1] > bulk then return null; end if;
  if tg_op in ('UPDATE', 'DELETE') then row_before := to_json(old); end if;
  if tg_op in ('UPDATE', 'INSERT') then row_after := to_json(new); end if;
  if noted[1] < bulk and strpos(concat(row_before, row_after), chr(92) || 'u') = 0 then
    key_before := left(coalesce(row_before, row_after) ->> tg_argv[2], 256);
    key_after := left(coalesce(row_after, row_before) ->> tg_argv[2], 256);
    if tg_op = 'UPDATE' then
      select array_agg(name) into changed
      from rows from (json_each(row_before), json_each(row_after)) c (name, before, same_name, after)
      where before::text <> after::text;
      if changed is null then return null; end if;
    end if;
  end if;

  if slot is not null then
    perform soapcache_source.append(tg_argv[0], slot, key_before, key_after, changed);
  else
    slot := pg_backend_pid() % 16;
    loop
      if pg_try_advisory_xact_lock(hashtext('soapcache_source'), slot) then
        if current_setting('transaction_isolation') = 'read committed' then
          perform soapcache_source.append(tg_argv[0], slot, key_before, key_after, changed);
          exit;
        end if;
        begin
          perform soapcache_source.append(tg_argv[0], slot, key_before, key_after, changed);
          exit;
        exception when serialization_failure then
          if slot > 10000 then raise; end if;
        end;
      end if;
      slot := slot + 1;
    end loop;
  end if;
  perform set_config(tg_argv[1], array[noted[1] + 1, slot]::text, true);
  return null;
end
$$;

revoke all on function soapcache_source.mark, soapcache_source.note_change, soapcache_source.append,
  soapcache_source.note_row from public;
