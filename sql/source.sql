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

revoke all on function soapcache_source.mark, soapcache_source.note_change from public;
