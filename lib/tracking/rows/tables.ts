import type { Dialect } from '../sql/tokens.js';

/** The types whose equal values can be given one spelling. Text must have a deterministic collation. */
export type KeyType = 'integer' | 'uuid' | 'text';

export interface Column {
  readonly type: KeyType | undefined;
  /** It has such a type, and is in an index or a foreign key. */
  isKey: boolean;
  /** No two rows have one value in it, at any time. */
  isUnique: boolean;
  readonly isNullable: boolean;
  /** Whether the database may fill it in where an insert does not. */
  readonly hasDefault: boolean;
  /** MySQL takes a zero for an AUTO_INCREMENT column as it does a NULL. */
  fillsZero?: boolean;
  /** Set for a foreign key that always holds: validated, and not deferrable. */
  references?: { readonly table: string; readonly column: string };
}

export function newColumn(type: KeyType | undefined, isNullable: boolean, hasDefault: boolean): Column {
  return { type, isNullable, hasDefault, isKey: false, isUnique: false };
}

/** A foreign key that changes its own table when the one that it refers to changes. */
export interface Cascade {
  readonly table: string;
  readonly columns: readonly string[];
  readonly parentColumns: readonly string[];
  readonly onDelete: 'delete' | 'set' | undefined;
  readonly onUpdate: 'follow' | 'set' | undefined;
}

/** An ordinary table: no view, partition, inheritance or row security, and the only one of its name. */
export interface Table {
  /** Its dependency, such as `table:posts`. Absent if the table is ignored. */
  readonly dependency: string | undefined;
  /** In the order of `SELECT *`. */
  readonly columns: ReadonlyMap<string, Column>;
  /** The columns that `INSERT` fills without a list. */
  readonly insertOrder: readonly string[];
  /** The first column of the primary key. */
  primaryKey: string | undefined;
  /** The columns that any write may set unasked: generated ones, and those of a trigger that stamps its row. */
  readonly stamped: Set<string>;
  readonly cascades: Cascade[];
  /** An index of it has a collation of its own, so a row may conflict with one that has another value. */
  hasLooseIndex?: boolean;
  /** Set if a write can change more than these facts show. */
  whyOpaque?: string;
}

/** What the analysis needs of a database's catalog. Names are folded as the tokenizer folds them. */
export interface RowCatalog {
  readonly dialect: Dialect;
  readonly tables: ReadonlyMap<string, Table>;
  /** False for an aggregate, a window function, one that returns a set, and any that might be. */
  isScalar(functionName: string): boolean;
}

/** A statement that is not fully understood, and so falls back to whole tables. Only this folder sees it thrown. */
export class Unsupported {
  constructor(readonly reason: string) {}
}

export function unsupported(reason: string): never {
  // It is no error, and needs no stack trace.
  throw new Unsupported(reason);
}

export function attempt<T>(work: () => T): T | Unsupported {
  try {
    return work();
  } catch (error) {
    if (error instanceof Unsupported) return error;
    throw error;
  }
}

export function tableOf(catalog: RowCatalog, name: string): Table {
  return catalog.tables.get(name) ?? unsupported(`"${name}" is not an ordinary table, or not the only one of its name`);
}

/** The columns of an index. `isUnique` only if that holds for every row at every moment. */
export function addIndex(table: Table, names: readonly (string | null)[], isUnique: boolean, isPrimary: boolean): void {
  for (const column of names.flatMap((name) => table.columns.get(name ?? '') ?? [])) {
    column.isKey ||= column.type !== undefined;
    column.isUnique ||= isUnique && names.length === 1;
  }
  if (isPrimary) table.primaryKey = names[0] ?? undefined;
}

/** With `alwaysHolds`, the database lets no row be without its parent, at any time. */
export function addForeignKey(
  tables: ReadonlyMap<string, Table>,
  parent: string,
  key: Cascade,
  alwaysHolds: boolean,
): void {
  const child = tables.get(key.table);
  if (key.onDelete ?? key.onUpdate) tables.get(parent)?.cascades.push(key);
  if (!child) return;
  addIndex(child, key.columns, false, false);
  const column = child.columns.get(key.columns[0]!);
  if (column && alwaysHolds && key.columns.length === 1)
    column.references = { table: parent, column: key.parentColumns[0]! };
}

/** A foreign key's actions, as SQL spells them. */
export function actionsOf(onDelete: string, onUpdate: string): Pick<Cascade, 'onDelete' | 'onUpdate'> {
  const other = (action: string): 'set' | undefined => (action.startsWith('SET') ? 'set' : undefined);
  return {
    onDelete: onDelete === 'CASCADE' ? 'delete' : other(onDelete),
    onUpdate: onUpdate === 'CASCADE' ? 'follow' : other(onUpdate),
  };
}
