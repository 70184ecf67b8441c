import type { MaybePromise } from '../support/maybe.js';
import type { Reason } from '../support/result.js';
import { currentReads } from './context.js';
import { ALL_TABLES } from './names.js';
import type { Reads } from './reads.js';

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

/** One execution of a statement or command, on any driver. Nothing is analysed until someone needs it. */
export abstract class Operation {
  /** The load or request in whose async context the application asked for it. */
  readonly reads: Reads | undefined = currentReads();
  state: 'pending' | 'done' | 'failed' = 'pending';
  /** By the monotonic clock: when it was sent, or when its snapshot was taken if that was earlier. */
  since = Infinity;
  /** Set once a session has it. */
  watch: { readonly tracksRows: boolean } | undefined;
  /** Why no load that has its result may be stored. */
  refusal: Reason | undefined;
  /** Equal for executions of one statement, whatever their parameters. */
  abstract readonly text: string;
  /** False only if it is plain that it writes nothing, even without the catalog. */
  abstract readonly mayWrite: boolean;

  /** About how many bytes it keeps alive. */
  get size(): number {
    return 200 + this.text.length;
  }

  /** A promise while the catalog is being read. It must not reject. */
  abstract footprint(): MaybePromise<Footprint>;

  /** Stands in for the footprint's reads. Asked only for a load that will be stored, once the footprint is known. */
  rowsRead?(): RowAnalysis;
  /** Stands in for the footprint's writes. Asked once the footprint is known. A write that has failed or is still under way
   * has no result, and its names must cover whatever it may have changed. */
  rowsWritten?(): RowAnalysis;
  /** Its text without the values in it, for the inspector. */
  describe?(): string;
}
