import { tokenize } from '../sql/tokens.js';

/** Runs a statement of the watcher's own, and gives its rows. */
export type Ask = (sql: string) => Record<string, unknown>[];

export interface Definition {
  readonly database: string;
  readonly type: string;
  readonly name: string;
  readonly tbl_name: string;
  readonly sql: string | null;
}

export const quote = (name: string): string => `"${name.replaceAll('"', '""')}"`;
export const fold = (name: string): string => tokenize(quote(name), 'sqlite')[0]!.text;
