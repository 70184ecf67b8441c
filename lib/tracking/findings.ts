import { all } from '../support/maybe.js';
import { refuse, type Result } from '../support/result.js';
import type { Fallback } from './fallbacks.js';
import type { Footprint } from './footprint.js';
import { catchUp } from './listeners.js';
import { NameSet } from './name-set.js';
import { ALL_TABLES } from './names.js';
import type { TrackedLoad } from './prover.js';
import type { Operation } from './reads.js';

/** What the statements of a load amount to. */
export interface Findings {
  readonly read: NameSet;
  readonly fallbacks: readonly Fallback[];
  readonly readsClock: boolean;
  /** Whether the loader itself has read anything that can be invalidated, as opposed to outer middleware. */
  readonly hasOwnDependencies: boolean;
}

/** Analyses a load's statements, or says why it may not be stored. */
export async function findingsOf(
  { reads, request }: TrackedLoad,
  dependsOn: readonly string[],
): Promise<Result<Findings>> {
  catchUp(reads);
  const whole = request ?? reads;
  if (whole.refusal ?? reads.refusal) return refuse((whole.refusal ?? reads.refusal)!);
  const asked = [...whole.operations, ...(whole.repeated?.values() ?? [])];
  const own = new Set([...reads.operations, ...(reads.repeated?.values() ?? [])]);
  const operations = [...new Set([...asked, ...own, ...whole.overheard])];
  // Before any wait: one that has not ended by now was not waited for, or was given up on.
  const pending = new Set(operations.filter(({ state }) => state === 'pending'));
  const footprints = await all(operations.map((operation) => operation.footprint()));

  let hasOwnDependencies = reads.names.size > 0 || reads.values.size > 0 || reads.inherited.length > 0;
  let readsClock = false;
  for (const [index, operation] of operations.entries()) {
    const footprint = footprints[index]!;
    const isWrite = footprint.writes.length > 0;
    const isLoaders = own.has(operation) || reads.overheard.has(operation);
    if (own.has(operation) && isWrite) return refuse('side-effect');
    if (isLoaders && footprint.isVolatile && !isWrite) return refuse('side-effect');
    if (operation.refusal) return refuse(operation.refusal);
    if (pending.has(operation) && !isWrite && footprint.reads.length > 0) return refuse('query-failed');
    reads.dateBack(operation.since);

    hasOwnDependencies ||= isLoaders && footprint.reads.length > 0;
    readsClock ||= !isWrite && footprint.readsClock === true;
  }

  const read = new NameSet([...whole.names, ...dependsOn]);
  const repeated = new Set([...(whole.repeated?.values() ?? []), ...(reads.repeated?.values() ?? [])]);
  const fallbacks = operations.flatMap((operation, index) => {
    const reason = addRead(read, operation, footprints[index]!, repeated.has(operation));
    return reason === undefined ? [] : { operation, reason };
  });
  return { ok: true, read, fallbacks, readsClock, hasOwnDependencies };
}

/** Gives the reason, if the operation has fallen back to whole tables. */
function addRead(read: NameSet, operation: Operation, { reads }: Footprint, isRepeated: boolean): string | undefined {
  if (reads.length === 0) return undefined;
  let analysis = operation.watch?.tracksRows ? operation.rowsRead?.() : undefined;
  if (analysis && isRepeated) analysis = { ok: false, reason: 'its load ran too many statements' };
  if (analysis && reads.includes(ALL_TABLES)) analysis = { ok: false, reason: 'it may read any table' };
  if (!analysis?.ok) {
    for (const name of reads) read.add(name);
    return analysis?.reason;
  }
  const narrow = [...analysis.byTable.keys()].filter((table) => !read.isWhole(table));
  for (const [table, rows] of analysis.byTable) read.add(table, rows);
  return narrow.some((table) => read.isWhole(table)) ? 'its load read too many rows' : undefined;
}
