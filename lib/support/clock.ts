import { performance } from 'node:perf_hooks';

export interface Clock {
  /** Milliseconds since 1970. */
  now(): number;
  /** Runs `task` after `ms` and returns a function that cancels it. Default: real timers. */
  after?(ms: number, task: () => void): () => void;
}

const LONGEST_TIMER = 2 ** 31 - 1;

export const systemClock: Clock = { now: () => Date.now() };

/** Milliseconds on this process's monotonic clock. Not by the global `performance`, which fake timers stop. */
export function monotonicNow(): number {
  return performance.now();
}

/** A timer on `clock` that, unless `keepAlive`, lets the process exit. Returns its cancel function. */
export function after(clock: Clock, ms: number, task: () => void, keepAlive = false): () => void {
  if (clock.after) return clock.after(ms, task);
  let timer: NodeJS.Timeout;
  const wait = (left: number): void => {
    timer = left > LONGEST_TIMER ? setTimeout(wait, LONGEST_TIMER, left - LONGEST_TIMER) : setTimeout(task, left);
    if (!keepAlive) timer.unref();
  };
  wait(ms);
  return () => clearTimeout(timer);
}

/** Runs `task` once all promises that can settle now have, and before any timer or input. */
export function atEndOfTask(task: () => void): void {
  queueMicrotask(() => process.nextTick(task));
}
