import { promiseHooks } from 'node:v8';
import { atEndOfTask, monotonicNow } from '../support/clock.js';
import { processWide } from '../support/process-wide.js';
import { currentReads } from './context.js';
import type { Reading, Reads } from './reads.js';

/** A statement whose result has just been handed to the application. */
interface Delivery {
  readonly text: string;
  readonly reading: Reading;
  readonly isBatch: boolean;
  readonly moment: number;
}

/** SQLite can respond any number of statements in one task. A load goes on soon after its own. */
const MAX_OFFERED = 256;

/** The deliveries of the present task, and how many of them each load has been offered. */
const task = processWide('deliveries', () => ({ deliveries: [] as Delivery[], listeners: new Map<Reads, number>() }));

/**
 * An ORM or a DataLoader makes one query for the reads of many loads, in the async context of one of them. The others
 * show themselves by going on in the same task as its result arrives, so each that does is given the statement.
 */
export function shareWithListeners(text: string, reading: Reading, isBatch: boolean): void {
  if (task.deliveries.push({ text, reading, isBatch, moment: monotonicNow() }) > 1) return;
  // From Node 24 on, `before` runs outside the continuation's async context, which the promises that it makes or settles show.
  const stop = promiseHooks.createHook({
    before: onContinuation,
    init: onContinuation,
    settled: onContinuation,
  }) as () => void;
  atEndOfTask(() => {
    stop();
    task.deliveries = [];
    task.listeners.clear();
  });
}

function onContinuation(): void {
  const reads = currentReads();
  if (reads) offerDeliveries(reads);
}

/** For a load that is going on in the present task. */
export function offerDeliveries(reads: Reads): void {
  const { deliveries, listeners } = task;
  if (deliveries.length === 0) return;
  const offered = listeners.get(reads) ?? (reads.startedAt < deliveries.at(-1)!.moment ? 0 : deliveries.length);
  if (offered === deliveries.length) return;
  listeners.set(reads, deliveries.length);
  // A load may also go on because a pool has handed it the connection. It then makes a statement of its own.
  for (const { text, reading, isBatch, moment } of deliveries.slice(
    Math.max(offered, deliveries.length - MAX_OFFERED),
  )) {
    if (reads.startedAt < moment) reads.addReading(text, reading, isBatch ? 'batches' : 'mayHaveRead');
  }
}
