import { literal, type Query, type TableName } from "./mysql-pool.js";

export interface Column {
  name: string;
  type: string;
  isPrimary: boolean;
  /** The server sets it whenever it changes a row. */
  isStamp: boolean;
}

/** A foreign key by which a change in `parent` changes rows of `child`, and fires no trigger there. */
export interface Cascade {
  child: TableName;
  parent: TableName;
  /** As `cascadesOf` gives it. */
  signature: string;
  onDelete: boolean;
  /** The parent's columns whose update does. */
  onUpdate: string[];
}

const KEYABLE = /^((tiny|small|medium|big)?int|decimal|(var)?char|(tiny|medium|long)?text|uuid)$/;
const INERT = "('RESTRICT', 'NO ACTION')";

export function isKeyable(type: string): boolean {
  return KEYABLE.test(type);
}

/** With both names given as constants, the server looks at this one table. */
export function about({ schema, name }: TableName, schemaColumn = "table_schema", nameColumn = "table_name"): string {
  return `${schemaColumn} = ${literal(schema)} and ${nameColumn} = ${literal(name)}`;
}

/** None if there is no such table. */
export async function columnsOf(query: Query, table: TableName): Promise<Column[]> {
  const rows = await query<[string, string, string, string]>(
    `select column_name, data_type, column_key, extra from information_schema.columns
     where ${about(table)} order by ordinal_position`,
  );
  return rows.map(([name, type, key, extra]) => ({
    name,
    type,
    isPrimary: key === "PRI",
    isStamp: /on update|row start/i.test(extra),
  }));
}

/** SQL that selects `columns` for each of a table's cascading foreign keys. */
export function selectCascades(table: TableName, columns: string): string {
  return `select ${columns} from information_schema.referential_constraints
    where ${about(table, "constraint_schema")} and (delete_rule not in ${INERT} or update_rule not in ${INERT})`;
}

export const CASCADE_SIGNATURE = "concat_ws(' ', constraint_name, referenced_table_name, delete_rule, update_rule)";

/** All that can reach the table, over any number of steps. */
export async function cascadesOf(query: Query, table: TableName): Promise<Cascade[]> {
  const cascades: Cascade[] = [];
  const children = new Map([[JSON.stringify(table), table]]);
  for (const child of children.values()) {
    const selected = `constraint_name, unique_constraint_schema, referenced_table_name, ${CASCADE_SIGNATURE},
      delete_rule not in ${INERT}, update_rule not in ${INERT}`;
    type Found = [string, string, string, string, string, string];
    for (const [key, schema, name, signature, deletes, updates] of await query<Found>(
      selectCascades(child, selected),
    )) {
      const columns = await query(
        `select referenced_column_name from information_schema.key_column_usage
         where ${about(child)} and constraint_name = ${literal(key)} and referenced_column_name is not null`,
      );
      const parent = { schema, name };
      cascades.push({
        child,
        parent,
        signature,
        onDelete: deletes === "1",
        onUpdate: updates === "1" ? columns.flat() : [],
      });
      children.set(JSON.stringify(parent), parent);
    }
  }
  return cascades;
}
