import { hash } from 'node:crypto';
import { type Key, readName, toKey } from '../keys/key.js';
import type { Classes } from '../support/classes.js';
import { MAX_KEY_LENGTH } from '../support/limits.js';

/** Changes with every other name. It is what a load depends on if nobody knows what it read. */
export const ANYTHING = '\0*';
/** Read, it stands for each table. Written, it changes them all. */
export const ALL_TABLES = 'table:*';
/** Changes with the tables' definitions. */
export const SCHEMA = '\0schema';

export const tableName = (table: string): string => `table:${table}`;
export const isTable = (name: string): boolean => name.startsWith('table:');

/** Whether a write of any of `written` changes any of `read`. */
export function meets(read: readonly string[], written: readonly string[]): boolean {
  if (written.length === 0) return false;
  const isChanged = (name: string): boolean =>
    name === ANYTHING || written.includes(name) || (isTable(name) && written.includes(ALL_TABLES));
  return read.some((name) => (name === ALL_TABLES ? written.some(isTable) : isChanged(name)));
}

/** The stored form of a name that the user has given. */
export function toName(name: Key, classes: Classes): string {
  const key = toKey(name, classes);
  return key.length > MAX_KEY_LENGTH ? hash('sha256', key) : key;
}

/** A name for people to read. */
export function showName(name: string): string {
  return name === ANYTHING ? 'anything' : readName(name).text;
}
