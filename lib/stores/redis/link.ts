import { setImmediate } from 'node:timers';
import { type Clock, monotonicNow } from '../../support/clock.js';
import { type Deferred, deferred } from '../../support/maybe.js';
import { Batch, type Keyspace } from './batch.js';
import { Breaker } from './breaker.js';
import type { Evaluate } from './client.js';
import { listOf } from './format.js';
import type { News, SharedTicket, Tier } from './tier.js';

export interface Reply {
  /** The Buffers that results point to. */
  readonly data: readonly Buffer[];
  /** The manager's clock just before the call left. */
  readonly sentAt: number;
}

interface Job {
  build(batch: Batch): object;
  read(result: never, reply: Reply): unknown;
  readonly done: Deferred<never>;
}

/**
 * One cache's calls to Redis, one at a time. All that comes up while a call is under way shares the next, and each
 * reply brings the memory tier up to date before its results are read. So nothing here is ever out of order.
 */
export class Link {
  /** When the last call that was answered left. */
  caughtUpAt = -Infinity;
  readonly breaker: Breaker;
  private jobs: Job[] = [];
  private nextSync: Deferred<SharedTicket> | undefined;
  private idle: Deferred<void> | undefined;

  constructor(
    private readonly keyspace: Keyspace,
    private readonly tier: Tier,
    private readonly clock: Clock,
    private readonly evaluate: Evaluate,
    cacheName: string,
    timeout: number,
  ) {
    this.breaker = new Breaker(cacheName, timeout, () => this.call(new Batch(keyspace)));
  }

  /** The ticket after a call that has not left yet. */
  sync(): Promise<SharedTicket> {
    const outage = this.breaker.check();
    if (outage) return Promise.reject(outage);
    this.wake();
    return (this.nextSync ??= deferred()).promise;
  }

  /** `read` runs while the tier is at the very position at which the result holds. */
  run<Result, T>(build: (batch: Batch) => object, read: (result: Result, reply: Reply) => T): Promise<T> {
    const outage = this.breaker.check();
    if (outage) return Promise.reject(outage);
    const done = deferred<never>();
    this.jobs.push({ build, read, done });
    this.wake();
    return done.promise;
  }

  async drained(): Promise<void> {
    await this.idle?.promise;
  }

  private wake(): void {
    if (this.idle) return;
    this.idle = deferred();
    // The other requests that this turn of the event loop brings get to join.
    setImmediate(this.send);
  }

  private readonly send = (): void => {
    const { nextSync: sync, idle } = this;
    if (!sync && this.jobs.length === 0) {
      this.idle = undefined;
      return idle?.resolve();
    }
    this.nextSync = undefined;
    const batch = new Batch(this.keyspace);
    while (batch.operations.length < this.jobs.length && !batch.full) {
      batch.operations.push(this.jobs[batch.operations.length]!.build(batch));
    }
    const jobs = this.jobs.splice(0, batch.operations.length);
    const sentAt = this.clock.now();
    const leftAt = monotonicNow();

    const fail = (error: unknown): void => {
      for (const waiting of [sync, this.nextSync]) waiting?.reject(error);
      for (const { done } of [...jobs, ...this.jobs]) done.reject(error);
      this.jobs = [];
      this.nextSync = undefined;
      this.send();
    };
    const receive = (data: Buffer[]): void => {
      try {
        const news = JSON.parse(String(data[0])) as News & { results: never[] };
        this.tier.apply(news, leftAt);
        this.caughtUpAt = sentAt;
        const results = listOf(news.results);
        jobs.forEach(({ read, done }, index) => done.resolve(read(results[index]!, { data, sentAt }) as never));
      } catch (error) {
        return fail(this.breaker.open(error));
      }
      sync?.resolve(this.tier.ticket);
      if (this.nextSync || this.jobs.length > 0) this.send();
      else setImmediate(this.send);
    };
    this.breaker.watch(this.call(batch), receive, fail);
  };

  private call(batch: Batch): Promise<Buffer[]> {
    return this.evaluate(batch.keys, batch.args(this.tier.ticket));
  }
}
