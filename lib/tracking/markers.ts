import { randomUUID } from 'node:crypto';
import type { Partition, Ticket } from '../stores/contract.js';
import { andThen, type MaybePromise } from '../support/maybe.js';
import { notStored, STORED, type StoreResult } from '../support/result.js';
import type { Position, Source } from './source.js';

/**
 * A marker is an entry without content. As long as the store has it, its key and tags have not changed since its
 * position, so it proves a dependency for any load that began there or later. Without one there is only a miss.
 */
interface Marker {
  /** Its name in the stored format. */
  readonly kind: 'witness';
  readonly position: number;
}

const localHistories = new WeakMap<Partition, string>();

export function positionOf({ partition }: Source, { epoch, position }: Ticket): Position {
  if (epoch !== '') return { history: epoch, position };
  if (!localHistories.has(partition)) localHistories.set(partition, randomUUID());
  return { history: localHistories.get(partition)!, position };
}

/** After a ticket of `source`. */
export function hasMarker(
  source: Source,
  key: string,
  variant: string,
  at: Position,
  now: number,
): MaybePromise<boolean> {
  return andThen(
    source.getUnchecked(key, variant, now),
    (entry) =>
      entry !== undefined && (entry.value as Marker).position <= at.position && !source.isTouched(key, entry.tags),
  );
}

/** Sees to it that there is a marker for a load with this ticket, `until` then. */
export function addMarker(
  source: Source,
  ticket: Ticket,
  key: string,
  variant: string,
  tags: readonly string[],
  until: number,
): MaybePromise<StoreResult> {
  const now = source.clock.now();
  return andThen(source.getUnchecked(key, variant, now, true), (known) => {
    const earlier = (known?.value as Marker | undefined)?.position ?? Infinity;
    if (earlier <= ticket.position && known!.expiresAt >= until) {
      return source.partition.overtaken(ticket, key, tags) ? notStored('overtaken') : STORED;
    }
    const position = Math.min(earlier, ticket.position);
    // Twice as long as is needed, so that the loads that follow need not write it again.
    const expiresAt = Math.max(now + 2 * (until - now), known?.expiresAt ?? 0);
    const value: Marker = { kind: 'witness', position };
    const times = { storedAt: now, freshUntil: expiresAt, expiresAt, tti: 0 };
    return source.storeIfUnchanged(ticket, key, variant, {
      id: 0,
      value,
      size: 32,
      tags,
      since: ticket.position,
      ...times,
    });
  });
}
