import type { Entry } from '../../stores/contract.js';
import { monotonicNow } from '../../support/clock.js';
import { all, andThen, type MaybePromise } from '../../support/maybe.js';
import { currentReads, startTracking } from '../../tracking/context.js';
import { dependenciesOf, type TrackedLoad, withBasis } from '../../tracking/prover.js';
import { Reads } from '../../tracking/reads.js';
import type { Reason } from '../monitoring/events.js';
import type { Draft } from '../writes/draft.js';
import type { Core } from './core.js';

/** The entry for a tracked load, or why it gets none. `route` names the load in the inspector. */
export function trackedEntry(core: Core, entry: Entry, load: TrackedLoad, route: string): MaybePromise<Entry | Reason> {
  return andThen(core.shared.tracker.prove(core, load, entry.expiresAt), (basis) => {
    if (typeof basis === 'string') return basis;
    core.dependencies.noteLoad(route, dependenciesOf(basis));
    return withBasis(entry, basis, load.reads);
  });
}

/** For a write that will put: what counts its own changes, if the cache tracks. It must run in `withReads`. */
export function beginTrackedWrite(cores: readonly Core[]): Reads | undefined {
  const tracking = cores.find((core) => core.tracks);
  if (!tracking) return undefined;
  startTracking(tracking.shared.tracker, false);
  return new Reads({ moment: monotonicNow(), hasWaited: true }, currentReads());
}

/** A put's value was not read, so on a cache that tracks it ends with the next change of anything. */
export function vouchForPuts(core: Core, draft: Draft, write: Reads | undefined): MaybePromise<Draft> {
  if (!core.tracks || draft.puts.size === 0) return draft;
  if (!write) return draft.dropPuts();
  const puts = [...draft.puts.values()];
  return andThen(all(puts.map(({ entry }) => core.shared.tracker.vouch(core, entry, write))), (entries) => {
    draft.puts.clear();
    puts.forEach(({ key, variant }, index) => draft.put(key, variant, entries[index]!));
    return draft;
  });
}
