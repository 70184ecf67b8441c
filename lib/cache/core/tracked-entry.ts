import type { Entry } from '../../stores/contract.js';
import { refuse, type Result } from '../../support/result.js';
import { findingsOf } from '../../tracking/findings.js';
import { describeDependencies, type TrackedLoad, withDependencies } from '../../tracking/prover.js';
import type { Operation } from '../../tracking/reads.js';
import { type Invalidation, warnOfLateWrite, warnOfNoDependencies } from '../../tracking/warnings.js';
import type { Lifetime } from '../options/lifetime.js';
import type { Core } from './core.js';

/** How long an entry whose SQL reads the clock is fresh, unless its declaration has a `ttl`. */
const CLOCK_TTL_MS = 1000;

/** What tracking needs to know of the route or function that a load belongs to. */
export interface TrackedDeclaration {
  readonly life: Lifetime;
  /** The route's label, or the function's name. */
  readonly name: string | undefined;
  readonly isRoute: boolean;
  readonly invalidation: Invalidation;
}

/** The entry of a tracked load with its dependencies, or why tracking cannot keep it correct. */
export async function addDependencies(
  core: Core,
  entry: Entry,
  load: TrackedLoad,
  { life, name = `a value of cache "${core.name}"`, isRoute, invalidation }: TrackedDeclaration,
): Promise<Result<{ entry: Entry }>> {
  const { tracker } = core.shared;
  const { reads } = load;
  const finding = findingsOf(load, life.dependsOn);
  let mayBeStored = true;
  const onLate = (operation: Operation): unknown => mayBeStored && warnOfLateWrite(tracker, name, operation);
  reads.onLate = onLate;
  const result = await prove();
  mayBeStored = result.ok;
  return result;

  async function prove(): Promise<Result<{ entry: Entry }>> {
    const found = await finding;
    if (!found.ok) return found;
    if (!found.hasOwnDependencies) {
      const hasNone = found.read.isEmpty && !load.request?.values.size;
      if (hasNone || invalidation === 'app-wide') warnOfNoDependencies(tracker, name, invalidation);
      if (invalidation === 'app-wide') return refuse('no-dependencies');
    }
    const proof = await tracker.prove(core, load, found.read, entry.expiresAt);
    if (!proof.ok) return proof;
    core.dependencies.noteLoad(
      isRoute ? name : 'values and functions',
      describeDependencies(proof.dependencies),
      found.fallbacks,
    );
    const maxTtl = found.readsClock && !life.hasOwnTtl ? CLOCK_TTL_MS : Infinity;
    return withDependencies(entry, proof.dependencies, load.request ?? reads, maxTtl);
  }
}
