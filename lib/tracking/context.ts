import { AsyncLocalStorage } from 'node:async_hooks';
import { processWide } from '../support/process-wide.js';
import { MAX_BYTES, Reads } from './reads.js';

interface Context {
  readonly storage: AsyncLocalStorage<Reads | undefined>;
  /** The managers that track, and those of them that follow requests from their arrival. */
  readonly users: Set<object>;
  readonly followers: Set<object>;
}

/** One for the process, whichever build and manager. It is off until something is tracked. */
const context = processWide<Context>('reads@0.3', () => ({
  storage: new AsyncLocalStorage(),
  users: new Set(),
  followers: new Set(),
}));

/** Most POSTs are writes. One that comes to a `cacheable` gets its full room there. */
const ROOM_BY_METHOD: Readonly<Record<string, number>> = { GET: MAX_BYTES, POST: 64 * 1024 };

export function isTracking(): boolean {
  return context.users.size > 0;
}

export function currentReads(): Reads | undefined {
  return context.users.size === 0 ? undefined : context.storage.getStore();
}

export function withReads<T>(reads: Reads | undefined, work: () => T): T {
  return context.users.size === 0 ? work() : context.storage.run(reads, work);
}

/** Makes a callback run for the present load, and not for the one whose work happens to call it. */
export function bindReads<Args extends unknown[], Result>(
  callback: (...args: Args) => Result,
): (...args: Args) => Result {
  if (context.users.size === 0) return callback;
  const reads = context.storage.getStore();
  return (...args) => context.storage.run(reads, callback, ...args);
}

/** For a request that has just arrived: all that runs for it from now on adds to the result. */
export function followRequest(moment: number, method: string): Reads | undefined {
  if (context.followers.size === 0) return undefined;
  const reads = new Reads({ moment, hasWaited: true }, undefined, ROOM_BY_METHOD[method] ?? 0);
  context.storage.enterWith(reads);
  return reads;
}

export function startTracking(user: object, followsRequests: boolean): void {
  context.users.add(user);
  if (followsRequests) context.followers.add(user);
}

export function stopTracking(user: object): void {
  context.followers.delete(user);
  if (context.users.delete(user) && context.users.size === 0) context.storage.disable();
}
