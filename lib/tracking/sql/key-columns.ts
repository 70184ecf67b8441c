/*
 * A write names rows by the key columns that its catalog shows. So all instances must have the same ones, and so must the
 * entries that are in the store. A migration by another program can change them unseen.
 */
import { all, type MaybePromise } from '../../support/maybe.js';
import { addMarker, hasMarker } from '../markers.js';
import { KEY_COLUMNS } from '../name-set.js';
import { SCHEMA } from '../names.js';
import type { NameHistory, Tracker } from '../tracker.js';

/** How long a store remembers a set of key columns. */
const REMEMBERED_MS = 24 * 60 * 60 * 1000;
const EVER = { history: '', position: Infinity };

/** For a catalog that has just been read. `former` is the digest of the one that it replaces. */
export function announceKeyColumns(
  tracker: Tracker,
  digest: string,
  former: string | undefined,
): MaybePromise<unknown> {
  const hasChanged = former !== undefined && former !== digest;
  const announcements = tracker.host.stores().map((store) => {
    const history = tracker.namesOf({ store });
    if (!store.inProcess) return announce(history, `\0keys:${digest}`, hasChanged);
    return hasChanged ? history.evict([KEY_COLUMNS], [], false) : undefined;
  });
  return all(announcements);
}

async function announce(history: NameHistory, key: string, hasChanged: boolean): Promise<void> {
  const isThere = async (name: string): Promise<boolean> => hasMarker(history, name, '', EVER, history.clock.now());
  if (!(await history.ticket(true))) return;
  const [isKnown, hasEntries] = await Promise.all([isThere(key), isThere(KEY_COLUMNS)]);
  // The other instances read their catalog again. A first load, which is waiting for this, can still be stored.
  if (hasChanged || !isKnown)
    await history.evict(hasChanged || hasEntries ? [SCHEMA, KEY_COLUMNS] : [SCHEMA], [], false);
  const ticket = await history.ticket(true);
  if (ticket) await addMarker(history, ticket, key, '', [], history.clock.now() + REMEMBERED_MS);
}
