/*
 * An ORM or a DataLoader makes one query for several loads, and an application may share one promise among them. The query
 * then runs in the async context of only one. The others show themselves by going on in the same task as its result
 * arrives. So each load that goes on in that task is taken to have read the result.
 *
 * A load also goes on when a pool hands it the connection that the query has freed. The watchers move that handoff to a
 * task of its own, so that it needs no exception here.
 */
import { setImmediate } from 'node:timers';
import { types } from 'node:util';
import { promiseHooks } from 'node:v8';
import { atEndOfTask, monotonicNow } from '../support/clock.js';
import { isPromise } from '../support/maybe.js';
import { processWide } from '../support/process-wide.js';
import { stateOf } from '../support/settlement.js';
import { bindReads, currentReads, isTracking } from './context.js';
import { ALL_TABLES } from './names.js';
import type { Operation, Reads } from './reads.js';

/** SQLite can run any number of statements in one task. Past this many, they count as all tables. */
const MAX_DELIVERIES = 1000;

interface Task {
  /** The statements whose results the application has been given, and when. */
  deliveries: { readonly operation: Operation; readonly moment: number }[];
  hasOverflowed: boolean;
  /** For each load that has gone on: how many deliveries there were when it last did, and how often it has. */
  readonly woken: Map<Reads, { upTo: number; times: number }>;
}

const task = processWide<Task>('deliveries@0.3', () => ({ deliveries: [], hasOverflowed: false, woken: new Map() }));

/** Just before the application gets the result or the error of a statement. */
export function noteDelivery(operation: Operation): void {
  if (!isTracking()) return;
  task.hasOverflowed ||= task.deliveries.length >= MAX_DELIVERIES;
  if (task.hasOverflowed || task.deliveries.push({ operation, moment: monotonicNow() }) > 1) return;
  // From Node 24 on, `before` runs outside the continuation's async context, which the promises that it makes or settles show.
  const stop = promiseHooks.createHook({ before: noteWoken, init: noteWoken, settled: noteWoken }) as () => void;
  atEndOfTask(() => {
    stop();
    for (const reads of task.woken.keys()) shareDeliveries(reads);
    [task.deliveries, task.hasOverflowed] = [[], false];
  });
}

export function hasDeliveries(): boolean {
  return task.deliveries.length > 0;
}

/** A loader that has its result at once, as on SQLite, cannot be waiting for the statements of the loads after it. */
export function noteResult<T>(reads: Reads | undefined, result: T): T {
  if (!reads || !hasDeliveries()) return result;
  if (isPromise(result) && !(types.isPromise(result) && stateOf(result) !== 'pending')) return result;
  catchUp(reads);
  reads.hasResult = true;
  return result;
}

function noteWoken(): void {
  const reads = currentReads();
  if (!reads || reads.hasResult) return;
  const known = task.woken.get(reads);
  if (known) [known.upTo, known.times] = [task.deliveries.length, known.times + 1];
  else task.woken.set(reads, { upTo: task.deliveries.length, times: 1 });
}

/** For a load that is going on now, and is about to be stored. */
export function catchUp(load: Reads): void {
  if (!hasDeliveries()) return;
  if (!load.hasResult) task.woken.set(load, { upTo: task.deliveries.length, times: Infinity });
  for (const reads of task.woken.keys()) if (reads.root === load.root && isAround(load, reads)) shareDeliveries(reads);
}

function isAround(load: Reads, reads: Reads): boolean {
  return reads === load || (reads.outer !== undefined && isAround(load, reads.outer)) || reads === load.root;
}

function shareDeliveries(reads: Reads): void {
  const { upTo } = task.woken.get(reads)!;
  task.woken.delete(reads);
  if (reads.refusal) return;
  if (task.hasOverflowed && upTo === MAX_DELIVERIES) reads.addName(ALL_TABLES);
  for (const { operation, moment } of task.deliveries.slice(0, upTo)) {
    // What came before a route's handler began was for outer middleware, such as auth.
    const listener = moment < reads.createdAt ? (reads.outer ?? reads) : reads;
    if (reads.startedAt < moment) listener.overhear(operation);
  }
}

/** For a pool with callbacks: the callback of a load that waits for a connection. */
export function inOwnTask<Args extends unknown[]>(callback: (...args: Args) => unknown): (...args: Args) => void {
  const [reads, bound] = [currentReads(), bindReads(callback)];
  return (...args) =>
    void (reads && hasDeliveries() && reads !== currentReads() ? setImmediate(() => bound(...args)) : bound(...args));
}

/**
 * For pools that cannot be patched, such as those of knex and Sequelize. They resolve the promise of the next in line
 * with the connection, and a promise asks its value for `then`. So in the task of a delivery, the connection has one.
 */
export function deferHandoffs(connection: object, isPooledElsewhere: () => boolean): void {
  if ('then' in connection) return;
  const then = (resolve: (value: object) => void): void => {
    // V8 runs this in the context of the load that waits, which has not gone on by that.
    const reads = currentReads();
    if (reads && task.woken.get(reads)?.times === 1) task.woken.delete(reads);
    setImmediate(resolve, connection);
  };
  const get = (): unknown => (hasDeliveries() && isPooledElsewhere() ? then : undefined);
  Object.defineProperty(connection, 'then', { configurable: true, get });
}
