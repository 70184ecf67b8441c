import { setImmediate } from 'node:timers';
import { Fifo } from '../../support/fifo.js';
import { isPromise, type MaybePromise } from '../../support/maybe.js';

/** The callbacks and events of one connection, which reach the application in order, and after the invalidations before them. */
export class Deliveries {
  private readonly waiting = new Fifo<(() => void) | Promise<unknown>>();
  /** Set while a packet is being read. */
  private collected: (() => void)[] | undefined;
  private isBusy = false;

  add(delivery: () => void): void {
    if (this.collected) this.collected.push(delivery);
    else {
      this.waiting.push(delivery);
      this.flush();
    }
  }

  /** Whatever comes from now on waits for this. */
  holdFor(invalidating: MaybePromise<unknown>): void {
    if (isPromise(invalidating)) this.waiting.push(invalidating);
  }

  /** What `work` adds is put off until it has ended, so that it can still call `holdFor`. */
  collect<T>(work: () => T): T {
    if (this.collected) return work();
    const collected: (() => void)[] = [];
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
    while (!this.isBusy && this.waiting.first) {
      const next = this.waiting.shift()!;
      if (typeof next === 'function') next();
      else {
        this.isBusy = true;
        // In a task of its own, as it came, so that the loads which go on with it can be told from others.
        void next.then(() => setImmediate(this.resume));
      }
    }
  }

  private readonly resume = (): void => {
    this.isBusy = false;
    this.flush();
  };
}
