import { actionsOf, addForeignKey, addIndex, type KeyType, newColumn } from '../rows/tables.js';
import type { Schema } from '../sql/schema.js';
import { isMark, isWord, type Token } from '../sql/tokens.js';
import type { Functions, Oid } from './functions.js';

/** More columns for the catalog's one row: what the rules for rows need to know of each ordinary table. */
export const TABLES_COLUMNS: string = `
  (SELECT json_agg(DISTINCT proname) FROM pg_proc WHERE prokind <> 'f' OR proretset) AS aggregates,
  (SELECT json_agg(json_build_array(relname,
      (SELECT json_agg(json_build_array(attname,
          CASE WHEN atttypid IN (20, 21, 23) THEN 'integer' WHEN atttypid = 2950 THEN 'uuid'
            WHEN atttypid IN (25, 1043) AND (SELECT to_jsonb(l) ->> 'collisdeterministic' IS DISTINCT FROM 'false'
              FROM pg_collation l WHERE l.oid = attcollation) THEN 'text' END,
          NOT attnotnull, atthasdef OR attidentity <> '',
          CASE WHEN atthasdef THEN to_jsonb(a) ->> 'attgenerated' <> '' END) ORDER BY attnum)
        FROM pg_attribute a WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
      (SELECT json_agg(json_build_array(${namesOf('indrelid', '(indkey::int2[])[0:indnkeyatts - 1]')},
          indisunique AND indimmediate AND indisvalid AND indpred IS NULL, indisprimary,
          EXISTS (SELECT FROM pg_collation l WHERE l.oid = ANY (indcollation) AND to_jsonb(l) ->> 'collisdeterministic' = 'false')))
        FROM pg_index WHERE indrelid = c.oid),
      (SELECT json_agg(json_build_array(tgname, tgfoid, split_part(encode(tgargs, 'escape'), chr(92) || '000', 1)))
        FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND tgtype & 3 = 3)))
    FROM pg_class c WHERE relkind = 'r' AND relpersistence <> 't' AND NOT relrowsecurity
      AND relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
      AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid) AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)
      AND NOT EXISTS (SELECT FROM pg_class o WHERE o.relname = c.relname AND o.oid <> c.oid
        AND o.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND o.relnamespace <> 'information_schema'::regnamespace)) AS tables,
  (SELECT json_agg(json_build_array(p.relname, c.relname, ${namesOf('confrelid', 'confkey')}, ${namesOf('conrelid', 'conkey')},
      confdeltype, confupdtype, convalidated AND NOT condeferrable))
    FROM pg_constraint JOIN pg_class p ON p.oid = confrelid JOIN pg_class c ON c.oid = conrelid WHERE contype = 'f') AS keys`;

/** The names of some columns, in order. An expression of an index is NULL. */
function namesOf(relation: string, numbers: string): string {
  return `(SELECT json_agg(attname ORDER BY place) FROM unnest(${numbers}) WITH ORDINALITY k (number, place)
    LEFT JOIN pg_attribute ON attrelid = ${relation} AND attnum = number)`;
}

type ColumnRow = [name: string, KeyType | null, isNullable: boolean, hasDefault: boolean, isGenerated: boolean | null];
type IndexRow = [columns: (string | null)[], isUnique: boolean, isPrimary: boolean, isLoose: boolean];
/** Only one that fires before a row is written can change that row. */
type TriggerRow = [name: string, Oid, firstArgument: string];
export type Action = 'a' | 'r' | 'c' | 'n' | 'd';

/** A list without any item is `null`. */
export type ListsOf<Lists> = { readonly [Name in keyof Lists]: readonly Lists[Name][] | null };

export interface TableLists {
  /** With window functions, and those that return a set. */
  aggregates: string;
  tables: [name: string, ColumnRow[] | null, IndexRow[] | null, TriggerRow[] | null];
  keys: [
    parent: string,
    child: string,
    parentColumns: string[],
    columns: string[],
    onDelete: Action,
    onUpdate: Action,
    alwaysHolds: boolean,
  ];
}

const ACTIONS: Readonly<Record<Action, string>> = {
  a: 'NO ACTION',
  r: 'RESTRICT',
  c: 'CASCADE',
  n: 'SET NULL',
  d: 'SET DEFAULT',
};

/** A foreign key's actions, from the catalog's letters. */
export const actionsFrom = (onDelete: Action, onUpdate: Action): ReturnType<typeof actionsOf> =>
  actionsOf(ACTIONS[onDelete], ACTIONS[onUpdate]);

/** They are syntax, and not in the catalog as aggregates. */
const AGGREGATE_KEYWORDS = ['json_arrayagg', 'json_objectagg'];

export function addTables(schema: Schema, row: ListsOf<TableLists>, functions: Functions): void {
  for (const name of [...(row.aggregates ?? []), ...AGGREGATE_KEYWORDS]) schema.nonScalar.add(name);
  for (const [name, columns, indexes, triggers] of row.tables ?? []) {
    const table = schema.addTable(
      name,
      new Map(
        columns?.map(([column, type, isNullable, hasDefault]) => [
          column,
          newColumn(type ?? undefined, isNullable, hasDefault),
        ]),
      ),
    );
    for (const [column, , , , isGenerated] of columns ?? []) if (isGenerated) table.stamped.add(column);
    for (const [names, isUnique, isPrimary, isLoose] of indexes ?? []) {
      addIndex(table, names, isUnique, isPrimary);
      table.hasLooseIndex ||= isLoose;
    }
    for (const [trigger, oid, argument] of triggers ?? []) {
      const { body, isHarmlessTrigger } = functions.get(oid) ?? {};
      const stamped = isHarmlessTrigger && (body ? columnsOfRow(body) : [argument].filter(Boolean));
      if (stamped && stamped.every((column) => table.columns.has(column)))
        for (const column of stamped) table.stamped.add(column);
      else table.whyOpaque = `the trigger "${trigger}"`;
    }
    if (schema.relations.get(name)!.unknownWrites !== 0) table.whyOpaque ??= 'a trigger or rule that writes';
  }
  for (const [parent, table, parentColumns, columns, onDelete, onUpdate, alwaysHolds] of row.keys ?? [])
    addForeignKey(
      schema.tables,
      parent,
      { table, columns, parentColumns, ...actionsFrom(onDelete, onUpdate) },
      alwaysHolds,
    );
}

/** Each `NEW.x` and `OLD.x` in a trigger's function. Absent if it may change its row in any other way. */
function columnsOfRow(body: readonly Token[]): string[] | undefined {
  const isRow = (token: Token | undefined): boolean =>
    token?.kind !== 'string' && (token?.text === 'new' || token?.text === 'old');
  const columns: string[] = [];
  for (const [at, token] of body.entries()) {
    const [before, after, next] = [body[at - 1], body[at + 1], body[at + 2]];
    if (isWord(token, 'return') && !((isRow(after) || isWord(after, 'null')) && isMark(next, ';'))) return undefined;
    if (!isRow(token) || isWord(before, 'return')) continue;
    if (!isMark(after, '.')) {
      if (!isWord(after, 'is') && !isWord(before, 'from')) return undefined;
    } else if (next?.text !== '*') columns.push(next?.text ?? '');
  }
  return columns;
}
