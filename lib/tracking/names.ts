import { readName } from '../keys/key.js';

/** Changes with every other name. It is what a load depends on if nobody knows what it read. */
export const ANYTHING = '\0*';
/** Read, it stands for each table. Written, it changes them all. */
export const ALL_TABLES = 'table:*';
/** Changes with the tables' definitions. */
export const SCHEMA = '\0schema';

export const tableName = (table: string): string => `table:${table}`;
export const isTable = (name: string): boolean => name.startsWith('table:');

/** A name for people to read. */
export function showName(name: string): string {
  return name === ANYTHING ? 'anything' : readName(name).text;
}
