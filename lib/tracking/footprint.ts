import { ALL_TABLES } from './names.js';

/** Something that counts as a write to all tables, for the warning about it. */
export interface Cause {
  /** Such as `function "audit"`. */
  readonly name: string;
  readonly fix: string;
  /** It is a kind of statement, as migrations have many of. */
  readonly isCommand?: boolean;
}

/** What a statement reads and writes, as dependencies, by the database's catalog. */
export interface Footprint {
  readonly reads: readonly string[];
  readonly writes: readonly string[];
  /** It locks rows, or gives another result each time. */
  readonly isVolatile?: boolean;
  readonly readsClock?: boolean;
  readonly cause?: Cause | undefined;
}

/**
 * Which rows an operation reads or writes, as names for each table's dependency. A write invalidates a read if they have a
 * name in common, or if either has fallen back to the whole table. `reason` ends the sentence "It fell back because".
 */
export type RowAnalysis =
  | { readonly ok: true; readonly byTable: ReadonlyMap<string, ReadonlySet<string>> }
  | { readonly ok: false; readonly reason: string };

export const NOTHING: Footprint = { reads: [], writes: [] };
export const EVERYTHING: Footprint = { reads: [ALL_TABLES], writes: [ALL_TABLES] };
export const READS_EVERYTHING: Footprint = { reads: [ALL_TABLES], writes: [] };
