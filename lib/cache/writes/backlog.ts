import type { Partition } from '../../stores/contract.js';
import { after, type Clock, systemClock } from '../../support/clock.js';
import { ChangeSet } from './change-set.js';

const MAX_NAMES = 1000;
const RETRY_MS = 100;

/** Evictions that did not reach the store. While it holds any, the cache serves nothing. */
export class Backlog {
  pending = false;
  private waiting = new ChangeSet();
  private replaying: Promise<boolean> | undefined;
  private cancelRetry: (() => void) | undefined;
  private closed = false;

  constructor(
    private readonly partition: Partition,
    private readonly clock: Clock,
  ) {}

  add(changes: ChangeSet): void {
    this.pending = true;
    this.waiting.evictLike(changes);
    if (this.waiting.clear || this.waiting.size > MAX_NAMES) this.waiting = new ChangeSet().evictAll();
    if (this.cancelRetry || this.closed) return;
    // A store comes back in real time, whatever clock the entries live by.
    this.cancelRetry = after(systemClock, RETRY_MS, () => {
      this.cancelRetry = undefined;
      void this.replay();
    });
  }

  /** True once everything has arrived. */
  replay(): Promise<boolean> {
    this.replaying ??= this.send()
      .finally(() => (this.replaying = undefined))
      .then((sent) => sent && !this.pending);
    return this.replaying;
  }

  /** Tries once more. False if evictions are left. */
  close(): Promise<boolean> {
    this.closed = true;
    this.cancelRetry?.();
    return this.replay();
  }

  private async send(): Promise<boolean> {
    while (this.waiting.size > 0) {
      const batch = this.waiting;
      this.waiting = new ChangeSet();
      try {
        await this.partition.commit(batch.toChange(), this.clock.now());
      } catch {
        this.add(batch);
        return false;
      }
    }
    this.pending = false;
    return true;
  }
}
