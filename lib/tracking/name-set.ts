/*
 * What a load has read or a write has changed, and the keys of the markers that connect the two.
 *
 *     key            an entry holds it if it has read     a write evicts it if it has changed
 *     table:T        all of T                             anything in T
 *     whole of T     some rows of T                       rows of T that it cannot name
 *     a row name     what that name stands for            the same
 *     any table      tables that it cannot name           any table
 *     table:*        any table                            tables that it cannot name
 *
 * Version 0.2 may share the store. It evicts `table:*` with each write to a table, and so invalidates every entry of this
 * version that read one. Its own markers of tables have another variant, and a tag that each write of this version evicts.
 */
import { hash } from 'node:crypto';
import { ownText } from '../support/bytes.js';
import { ALL_TABLES, ANYTHING, isTable, SCHEMA } from './names.js';

/** Past this many row names in one table, a load or a transaction counts as the whole table. */
const MAX_ROW_NAMES = 500;

/** Every entry that depends on rows holds it. It is evicted when the key columns change. */
export const KEY_COLUMNS = '\0rows';
const ANY_TABLE = '\0table';
const ROWS_OF = '\0r\0';
const FORMER_TABLES_TAG = 'tables';

const wholeKey = (table: string): string => `${ROWS_OF}${table}\0`;
/** A row name can have a value such as an email address, which stays out of the store. */
const rowKey = (table: string, row: string): string => wholeKey(table) + hash('sha256', row, 'base64url').slice(0, 12);

export const variantOf = (key: string): string => (isTable(key) ? 'rows' : '');

/** The dependency that a marker stands for. */
export function dependencyOf(key: string): string {
  if (key.startsWith(ROWS_OF)) return key.slice(ROWS_OF.length, key.lastIndexOf('\0'));
  return key === ANY_TABLE || key === KEY_COLUMNS ? ALL_TABLES : key;
}

export class NameSet {
  /** The row names of each dependency. Absent for the whole of it. */
  private readonly rows = new Map<string, Set<string> | undefined>();

  constructor(names: Iterable<string> = []) {
    for (const name of names) this.add(name);
  }

  get isEmpty(): boolean {
    return this.rows.size === 0;
  }

  /** Those that have at least one row. */
  get names(): string[] {
    const names: string[] = [];
    for (const [name, rows] of this.rows) if (rows?.size !== 0) names.push(name);
    return names;
  }

  get hasRows(): boolean {
    return [...this.rows.values()].some(Boolean);
  }

  isWhole(name: string): boolean {
    return this.rows.has(name) && !this.rows.get(name);
  }

  add(name: string, rows?: Iterable<string>): void {
    if (this.isWhole(name)) return;
    const known = this.rows.get(name) ?? new Set();
    for (const row of rows ?? []) known.add(row);
    this.rows.set(name, rows && known.size <= MAX_ROW_NAMES ? known : undefined);
  }

  addAll(other: NameSet): this {
    for (const [name, rows] of other.rows) this.add(name, rows);
    return this;
  }

  keysRead(): string[] {
    const keys = new Set<string>();
    for (const [name, rows] of this.rows) {
      if (isTable(name)) keys.add(ALL_TABLES);
      if (!rows) keys.add(name === ALL_TABLES ? ANY_TABLE : ownText(name));
      else
        for (const key of [KEY_COLUMNS, wholeKey(name), ...Array.from(rows, (row) => rowKey(name, row))]) keys.add(key);
    }
    return [...keys];
  }

  evictions(): { readonly keys: string[]; readonly tags: string[] } {
    const { names } = this;
    const keys = names.length === 0 ? [] : [...names, ANYTHING];
    if (names.includes(SCHEMA)) keys.push(KEY_COLUMNS);
    const tables = names.filter(isTable);
    for (const table of tables) {
      const rows = this.rows.get(table);
      keys.push(...(rows ? Array.from(rows, (row) => rowKey(table, row)) : [wholeKey(table)]));
    }
    return tables.length === 0 ? { keys, tags: [] } : { keys: [...keys, ANY_TABLE], tags: [FORMER_TABLES_TAG] };
  }
}
