import { parseWrite } from '../rows/parse-write.js';
import { actionsOf, addForeignKey, addIndex, attempt, type KeyType, newColumn } from '../rows/tables.js';
import { treeOf } from '../rows/tree.js';
import type { Schema } from '../sql/schema.js';
import { isMark, isWord, type Token, tokenize } from '../sql/tokens.js';
import { type Ask, type Definition, fold, quote } from './definition.js';

export interface ForeignKey {
  readonly id: number;
  readonly table: string;
  readonly from: string;
  readonly to: string | null;
  readonly on_update: string;
  readonly on_delete: string;
}

interface ColumnInfo {
  readonly name: string;
  readonly type: string;
  readonly notnull: number;
  readonly dflt_value: unknown;
  /** Its place in the primary key, from 1. */
  readonly pk: number;
  readonly hidden: number;
}

/** Any other function may be an aggregate, as the application can define its own. */
export const SCALAR_FUNCTIONS: readonly string[] =
  `abs char coalesce concat concat_ws date datetime format glob hex ifnull iif instr json
  json_array json_array_length json_extract json_object json_quote json_type json_valid julianday length like lower ltrim nullif
  printf quote replace round rtrim strftime substr substring time trim typeof unicode unixepoch upper`.split(/\s+/);

/** Adds a table's columns and indexes, unless it compares or replaces rows in a way that the pragmas do not show. */
export function addTable(schema: Schema, ask: Ask, { database, name, sql }: Definition): void {
  if (tokenize(sql!, 'sqlite').some((token) => isWord(token, 'collate')) || /^create\s+virtual/i.test(sql!)) return;
  const pragma = <Row>(what: string, of: string): Row[] =>
    ask(`PRAGMA ${quote(database)}.${what}(${quote(of)})`) as Row[];
  const infos = pragma<ColumnInfo>('table_xinfo', name).map((info) => ({ ...info, name: fold(info.name) }));
  const primary = infos.filter(({ pk }) => pk > 0).sort((a, b) => Number(a.pk) - Number(b.pk));
  const indexes = pragma<{ name: string; unique: number; partial: number; origin: string }>('index_list', name);
  // Such a column is the rowid, which needs no index and is never NULL.
  const rowid = indexes.some(({ origin }) => origin === 'pk') ? undefined : primary[0];
  const columns = infos.map(
    (info) =>
      [
        info.name,
        newColumn(typeOf(info.type), !info.notnull && info !== rowid, info.dflt_value !== null || info === rowid),
      ] as const,
  );
  const table = schema.addTable(
    fold(name),
    new Map(columns),
    infos.flatMap((info) => (info.hidden ? [] : info.name)),
  );

  for (const info of infos) if (info.hidden) table.stamped.add(info.name);
  if (primary.length > 0)
    addIndex(
      table,
      primary.map((info) => info.name),
      true,
      true,
    );
  for (const index of indexes) {
    table.hasLooseIndex ||= pragma<{ coll: string }>('index_xinfo', index.name).some(
      ({ coll }) => coll.toUpperCase() !== 'BINARY',
    );
    const names = pragma<{ name: string | null }>('index_info', index.name).map(
      (column) => column.name && fold(column.name),
    );
    addIndex(table, names, Boolean(index.unique) && !index.partial, false);
  }
  if (/\breplace\b/i.test(sql!)) table.whyOpaque = 'ON CONFLICT REPLACE';
}

function typeOf(declared: string): KeyType | undefined {
  if (/int/i.test(declared)) return 'integer';
  return /char|clob|text/i.test(declared) ? 'text' : undefined;
}

/** Any connection can turn foreign keys off, so none always holds. */
export function addForeignKeys({ tables }: Schema, table: string, rows: readonly ForeignKey[]): void {
  for (const id of new Set(rows.map((row) => row.id))) {
    const parts = rows.filter((row) => row.id === id);
    const { table: parentName, on_delete: onDelete, on_update: onUpdate } = parts[0]!;
    const parent = tables.get(fold(parentName));
    const parentColumns = parts.map(({ to }) => (to === null ? (parent?.primaryKey ?? '') : fold(to)));
    const key = {
      table,
      columns: parts.map(({ from }) => fold(from)),
      parentColumns,
      ...actionsOf(onDelete, onUpdate),
    };
    addForeignKey(tables, fold(parentName), key, false);
    if (parent && parts.length > 1 && parts[0]!.to === null)
      parent.whyOpaque = 'a foreign key that does not name its columns';
  }
}

/**
 * `body` is what follows the trigger's BEGIN. The only kind that is understood stamps its own row, as in
 * `UPDATE posts SET updated_at = … WHERE id = NEW.id`.
 */
export function addRowTrigger({ tables }: Schema, tableKey: string, name: string, body: readonly Token[]): void {
  const table = tables.get(tableKey);
  if (!table) return;
  const update = body.slice(0, -2);
  const [where, column, equals, row, dot, same] = update.slice(-6);
  const isKey =
    column?.text === 'rowid' ? !table.columns.has('rowid') : table.columns.get(column?.text ?? '')?.isUnique;
  const isOwnRow =
    isWord(where, 'where') &&
    isKey &&
    equals?.text === '=' &&
    (isWord(row, 'new') || isWord(row, 'old')) &&
    isMark(dot, '.') &&
    same?.text === column?.text;
  const write = isOwnRow && isWord(update[0], 'update') ? attempt(() => parseWrite(treeOf(update))) : undefined;
  const stamped = write && 'kind' in write && write.table === tableKey ? [...write.assignments!.keys()] : undefined;
  if (stamped?.every((each) => table.columns.has(each))) for (const each of stamped) table.stamped.add(each);
  else table.whyOpaque = `the trigger "${name}"`;
}
