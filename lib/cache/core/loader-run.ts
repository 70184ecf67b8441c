import { AsyncLocalStorage } from 'node:async_hooks';
import type { MaybePromise } from '../../support/maybe.js';

interface Caller {
  readonly work: LoaderRun;
  /** How many loaders in a row have run here in place of a wait. */
  readonly detours: number;
}

const MAX_DETOURS = 2000;

const context = new AsyncLocalStorage<Caller>();
/** The context is off between loads, because tracking it slows every promise of the process. */
const usage = { running: 0 };

/** One call of a loader, and the others that it waits for, in any cache. By these a wait for oneself is seen. */
export class LoaderRun {
  private needs: Map<LoaderRun, number> | undefined;

  /** Runs the loader, as something that the caller's own work waits for. */
  async run<T>(load: () => MaybePromise<T>): Promise<T> {
    const caller = context.getStore();
    caller?.work.need(this, 1);
    usage.running++;
    try {
      // Resolved inside, as a query builder starts its work only when its `then` is called.
      return await context.run({ work: this, detours: 0 }, async () => await load());
    } finally {
      caller?.work.need(this, -1);
      if (--usage.running === 0) context.disable();
    }
  }

  /** Notes that the caller's work waits for this one, until `wait` is over. */
  awaited<T>(wait: Promise<T>): Promise<T> {
    const caller = context.getStore();
    caller?.work.need(this, 1);
    return caller ? wait.finally(() => caller.work.need(this, -1)) : wait;
  }

  /** Whether this cannot end before the caller does, who therefore must not wait for it. */
  needsCaller(): boolean {
    const caller = context.getStore();
    if (!caller) return false;
    const reached = new Set<LoaderRun>([this]);
    for (const work of reached) for (const needed of work.needs?.keys() ?? []) reached.add(needed);
    return reached.has(caller.work);
  }

  private need(work: LoaderRun, change: 1 | -1): void {
    this.needs ??= new Map();
    const { needs } = this;
    const count = (needs.get(work) ?? 0) + change;
    if (count === 0) needs.delete(work);
    else needs.set(work, count);
  }
}

/** Runs a loader in place of a wait for oneself. Absent if that has happened too often in a row to be going anywhere. */
export function detour<T>(load: () => MaybePromise<T>): Promise<T> | undefined {
  const { work, detours } = context.getStore()!;
  if (detours >= MAX_DETOURS) return undefined;
  // Not on the caller's stack, which a long chain of them would overflow.
  return context.run({ work, detours: detours + 1 }, () => Promise.resolve().then(load));
}
