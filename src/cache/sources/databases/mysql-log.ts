import { RING } from "./database.js";

// The log that all of a database's triggers write to.

export const APPEND = "soapcache_append";

const NAME = "varchar(200) character set utf8mb4 collate utf8mb4_bin not null";
const TABLES = [
  `create table if not exists soapcache_heads (
  table_name ${NAME}, slot int not null, number bigint not null, stamp int not null,
  primary key (table_name, slot)
) engine = InnoDB`,
  `create table if not exists soapcache_ring (
  table_name ${NAME}, slot int not null, place int not null, number bigint not null, stamp int not null,
  old_key varbinary(256), new_key varbinary(256), changed mediumtext character set utf8mb4,
  primary key (table_name, slot, place)
) engine = InnoDB`,
];

const LOCK = "concat('soapcache_slot_', v_slot)";

/**
 * A connection keeps its slot by a named lock, so writers never wait for one another. It is one procedure because
 * under LOCK TABLES, MariaDB fails a write whose log is named by several triggers and has lately been read.
 */
const PROCEDURE = `create procedure /*M! if not exists */ /*!80029 if not exists */ ${APPEND}(
  v_table varchar(200) character set utf8mb4 collate utf8mb4_bin,
  v_old varbinary(256), v_new varbinary(256), v_changed mediumtext character set utf8mb4
) modifies sql data sql security invoker
begin
  declare v_slot int default coalesce(@soapcache_slot, connection_id() % 64);
  declare v_stamp int default floor(rand() * 2000000000);
  declare v_number bigint;
  if v_table is not null then
    if not (is_used_lock(${LOCK}) <=> connection_id()) then
      while get_lock(${LOCK}, 0) = 0 do set v_slot = v_slot + 1; end while;
      set @soapcache_slot = v_slot;
    end if;
    insert into soapcache_heads values (v_table, v_slot, 1, v_stamp)
    on duplicate key update number = number + 1, stamp = v_stamp;
    select number into v_number from soapcache_heads where table_name = v_table and slot = v_slot for update;
    insert into soapcache_ring values (v_table, v_slot, v_number % ${RING}, v_number, v_stamp, v_old, v_new, v_changed)
    on duplicate key update number = v_number, stamp = v_stamp, old_key = v_old, new_key = v_new, changed = v_changed;
  end if;
end`;

/** The call logs nothing. It stops a user who may not make it before their triggers could fail a write. */
export const CREATE_LOG = [...TABLES, PROCEDURE, `call ${APPEND}(null, null, null, null)`];

export const DROP_LOG = [`drop procedure if exists ${APPEND}`, "drop table if exists soapcache_heads, soapcache_ring"];
