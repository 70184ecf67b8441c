import { setImmediate } from 'node:timers';
import { Fifo } from '../../support/fifo.js';
import { isPromise, type MaybePromise } from '../../support/maybe.js';
import type { MysqlConnection } from './mysql2.js';

interface Delivery {
  readonly run: () => unknown;
  /** It waits while the application has paused the connection. */
  readonly isRow: boolean;
}

/** The callbacks and events of one connection, which reach the application in order, and after the invalidations before them. */
export class Deliveries {
  private readonly waiting = new Fifo<Delivery | Promise<unknown>>();
  /** Set while a packet is being read. */
  private collected: Delivery[] | undefined;
  private isBusy = false;

  constructor(private readonly connection: MysqlConnection) {}

  add(run: () => unknown, isRow = false): void {
    (this.collected ?? this.waiting).push({ run, isRow });
    if (!this.collected) this.flush();
  }

  /** Whatever comes from now on waits for this. */
  holdFor(invalidating: MaybePromise<unknown>): void {
    if (isPromise(invalidating)) this.waiting.push(invalidating);
  }

  /** What `work` adds is put off until it has ended, so that it can still call `holdFor`. */
  collect<T>(work: () => T): T {
    if (this.collected) return work();
    const collected: Delivery[] = [];
    this.collected = collected;
    try {
      return work();
    } finally {
      this.collected = undefined;
      for (const delivery of collected) this.waiting.push(delivery);
      this.flush();
    }
  }

  private flush(): void {
    const { waiting, connection } = this;
    for (let next = waiting.first; next && !this.isBusy; next = waiting.first) {
      if ('run' in next && next.isRow && connection._paused) return this.waitFor(this.untilResumed());
      void waiting.shift();
      if (!('run' in next)) return this.waitFor(next);
      try {
        next.run();
      } catch (error) {
        // The application's callback has thrown. Those after it still run, as they would without the watcher.
        if (waiting.first) this.waitFor(Promise.resolve());
        throw error;
      }
    }
  }

  private waitFor(promise: Promise<unknown>): void {
    this.isBusy = true;
    const resume = (): void => {
      this.isBusy = false;
      this.flush();
    };
    // In a task of its own, as it came, so that the loads which go on with it can be told from others.
    void promise.then(() => setImmediate(resume));
  }

  private untilResumed(): Promise<unknown> {
    return new Promise((resolve) => this.connection.stream.once('resume', resolve));
  }
}
