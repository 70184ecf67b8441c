import type { Committed } from '../../stores/contract.js';
import { andThen, isPromise, type MaybePromise } from '../../support/maybe.js';
import type { Draft } from './draft.js';

type Commit<Cache> = (cache: Cache, draft: Draft) => MaybePromise<Committed>;

/**
 * Commits one write's drafts, one cache after another: a cache that is filled from another must not be emptied before
 * that one is. Says whether a put was stored.
 */
export function commitInOrder<Cache>(
  drafts: readonly (readonly [Cache, Draft])[],
  commit: Commit<Cache>,
): MaybePromise<boolean> {
  const inTurn = (list: typeof drafts): MaybePromise<boolean> =>
    list.reduce<MaybePromise<boolean>>(
      (earlier, [cache, draft]) =>
        andThen(earlier, (any) => andThen(commit(cache, draft), ({ stored }) => any || stored > 0)),
      false,
    );
  const evictions = drafts.filter(([, draft]) => draft.puts.size === 0);
  const puts = drafts.filter(([, draft]) => draft.puts.size > 0);

  const evicted = inTurn(evictions); // First, so that no put is undone by its own write.
  const stored = andThen(evicted, () => inTurn(puts));
  if (!isPromise(stored) || puts.length === 0) return stored;
  // While a put was on its way, a read may have refilled an emptied cache from the value that it replaces.
  return stored.then((any) => andThen(inTurn(evictions), () => any));
}
