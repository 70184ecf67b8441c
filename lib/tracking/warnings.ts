import { KeepfreshError } from '../support/errors.js';
import { andThen } from '../support/maybe.js';
import { showName } from './names.js';
import type { Operation } from './reads.js';
import type { Tracker } from './tracker.js';

/** An app-wide cache has health checks and static files, which may well come before the first query. */
const MAX_SILENT_LOADS = 3;

/** What a tracked load's declaration says about how its entry is invalidated. */
export type Invalidation =
  /** By a key, tags or `dependsOn`. */
  | 'declared'
  /** Not at all, though the user has put the cache on this very route or function. */
  | 'undeclared'
  /** Not at all, and the declaration is for all requests. */
  | 'app-wide';

/** For a tracked load that has read nothing. It gives one warning, with the likeliest cause. */
export function warnOfNoDependencies(tracker: Tracker, name: string, invalidation: Invalidation): void {
  const watches = [...tracker.watches];
  const warn = (origin: string, message: string): void =>
    tracker.host.reportOnce(origin, () => new KeepfreshError('KEEPFRESH_NOT_TRACKED', message));
  if (watches.length > 0 && !watches.some(({ hasSeenStatement }) => hasSeenStatement)) {
    const { place, ifSilent } = watches[0]!;
    if (invalidation === 'app-wide' && tracker.loads < MAX_SILENT_LOADS) return;
    return warn(
      'silent watcher',
      `${place} has not seen a statement while tracked loads ran, so no write will invalidate their entries. ${ifSilent}`,
    );
  }
  if (invalidation !== 'undeclared') return;
  const problem = `${name} is tracked, but it read nothing that is watched, so only its ttl will expire it.`;
  if (watches.length === 0)
    warn(
      'no watcher',
      `${problem} The manager has no watcher. Call one such as watchPostgres() for the database, or give it dependsOn.`,
    );
  else
    warn(
      `untracked ${name}`,
      `${problem} If it reads a database, watch that driver or connection too. Otherwise give it dependsOn, or track: false.`,
    );
}

/** For a load that is not tracked. */
export function warnIfNothingTracks({ isWanted, watches, host }: Tracker): void {
  const watch = isWanted ? undefined : [...watches].find(({ hasSeenStatement }) => hasSeenStatement);
  if (!watch) return;
  const message = `${watch.place} is watching, but nothing on its manager has track: true, so writes invalidate no entry. Pass track: true to createCacheManager(), a cache or a route.`;
  host.reportOnce('nothing tracks', () => new KeepfreshError('KEEPFRESH_NOT_TRACKED', message));
}

/** For a statement that a load has asked for after its result was stored. */
export function warnOfLateWrite({ host }: Tracker, name: string, operation: Operation): void {
  if (!operation.mayWrite) return;
  void andThen(operation.footprint(), ({ writes }) => {
    if (writes.length === 0) return;
    const message =
      `${name} wrote to ${showName(writes[0]!)} after its result was cached, and a hit will not repeat that write. ` +
      "List the table in the watcher's ignore, and unless the write may be skipped, make it in middleware before the cache.";
    host.reportOnce(`late write of ${name}`, () => new KeepfreshError('KEEPFRESH_LATE_WRITE', message));
  });
}
