/*
 * Watches a promise without handling it. A call of `then` would hide its rejection from Node's "unhandledRejection", and
 * a promise derived from it would be a rejection that the application never had.
 */
import { inspect } from 'node:util';
import { promiseHooks } from 'node:v8';

type Listener = (hasFailed: boolean) => void;

const listeners = new WeakMap<Promise<unknown>, Listener>();
/** The hook costs every promise of the process a little, so it is on only while one is watched. */
const hook = { watched: 0, stop: undefined as (() => void) | undefined };
const collected = new FinalizationRegistry(forgetOne);

export function whenSettled(promise: Promise<unknown>, listener: Listener): void {
  const state = stateOf(promise);
  if (state !== 'pending') return listener(state === 'rejected');
  if (listeners.has(promise)) return;
  listeners.set(promise, listener);
  collected.register(promise, undefined, promise);
  if (hook.watched++ === 0) hook.stop = promiseHooks.onSettled(onSettled) as () => void;
}

/** V8 calls this just before the state changes, and also when the promise only starts to follow another. */
function onSettled(promise: Promise<unknown>): void {
  const listener = listeners.get(promise);
  if (!listener) return;
  queueMicrotask(() => {
    const state = stateOf(promise);
    if (state === 'pending' || !listeners.delete(promise)) return;
    collected.unregister(promise);
    forgetOne();
    listener(state === 'rejected');
  });
}

function forgetOne(): void {
  if (--hook.watched === 0) hook.stop!();
}

/** Node has no other public way to ask. */
export function stateOf(promise: Promise<unknown>): string {
  const text = inspect(promise, { depth: 0, customInspect: false, colors: false, maxStringLength: 0 });
  return /^[^{]*\{\s*<(pending|rejected)>/.exec(text)?.[1] ?? 'fulfilled';
}
