import { all } from '../support/maybe.js';
import { refuse, type Result } from '../support/result.js';
import { catchUp } from './listeners.js';
import type { TrackedLoad } from './prover.js';

/** What the statements of a load amount to. */
export interface Findings {
  readonly names: readonly string[];
  readonly readsClock: boolean;
  /** Whether the loader itself has read anything that can be invalidated, as opposed to outer middleware. */
  readonly hasOwnDependencies: boolean;
}

/** Analyses a load's statements, or says why it may not be stored. */
export async function findingsOf({ reads, request }: TrackedLoad): Promise<Result<Findings>> {
  catchUp(reads);
  const whole = request ?? reads;
  if (whole.refusal ?? reads.refusal) return refuse((whole.refusal ?? reads.refusal)!);
  const asked = [...whole.operations, ...(whole.repeated?.values() ?? [])];
  const own = new Set([...reads.operations, ...(reads.repeated?.values() ?? [])]);
  const operations = [...new Set([...asked, ...own, ...whole.overheard])];
  // Before any wait: one that has not ended by now was not waited for, or was given up on.
  const pending = new Set(operations.filter(({ state }) => state === 'pending'));
  const footprints = await all(operations.map((operation) => operation.footprint()));

  const names = new Set([...whole.names, ...reads.inherited.flatMap((dependencies) => dependencies.names)]);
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
    for (const name of footprint.reads) names.add(name);
    hasOwnDependencies ||= isLoaders && footprint.reads.length > 0;
    readsClock ||= !isWrite && footprint.readsClock === true;
  }
  return { ok: true, names: [...names], readsClock, hasOwnDependencies };
}
