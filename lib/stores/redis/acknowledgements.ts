import { after, monotonicNow, systemClock } from '../../support/clock.js';
import { deferred } from '../../support/maybe.js';
import type { Ticket } from '../contract.js';
import type { LeaseNews } from './read-lease.js';

/** How often a write asks, during one lease, when no message tells it to. */
const POLLS_PER_LEASE = 4;

interface Waiter extends Ticket {
  readonly release: () => void;
}

/** Holds this process's writes until every other holder of a read lease has seen them, or has lost its lease. */
export class Acknowledgements {
  /** The longest lease that this process knows of. It tells the script, which forgets with each epoch. */
  longest: number;
  private news: LeaseNews | undefined;
  private readonly waiters = new Set<Waiter>();

  /** `listen` resolves once messages come. It gives nothing if they do already. */
  constructor(
    ownLease: number,
    private readonly poll: () => void,
    private readonly listen: () => Promise<unknown> | undefined,
  ) {
    this.longest = Math.ceil(ownLease);
  }

  learn(epoch: string, news: LeaseNews | undefined): void {
    this.news = news;
    if (!news) return;
    this.longest = Math.max(this.longest, news.longest);
    for (const waiter of this.waiters)
      if (waiter.epoch === epoch && waiter.position <= news.acknowledged) waiter.release();
  }

  /** A message is only a reason to ask. */
  hear({ epoch, position }: Ticket): void {
    if ([...this.waiters].some((waiter) => waiter.epoch === epoch && waiter.position <= position)) this.poll();
  }

  /** For a change in the reply that has just come. A lease that is granted from now on begins with that change. */
  of({ epoch, position }: Ticket): Promise<unknown> | undefined {
    const { news } = this;
    if (!news || (news.left === 0 && news.unknown === 0)) return undefined;
    return Promise.all([
      sleepUntil(monotonicNow() + news.unknown),
      news.left > 0 && this.awaitHolders(epoch, position, news.left),
    ]);
  }

  private awaitHolders(epoch: string, position: number, left: number): Promise<void> {
    const end = monotonicNow() + left;
    const done = deferred();
    const waiter = { epoch, position, release: done.resolve };
    const plan = (): (() => void) =>
      after(
        systemClock,
        Math.min(end - monotonicNow(), this.longest / POLLS_PER_LEASE),
        () => {
          if (monotonicNow() >= end) return done.resolve();
          this.poll();
          cancel = plan();
        },
        true,
      );
    let cancel = plan();
    this.waiters.add(waiter);
    // The acknowledgement may have come before the subscription.
    void this.listen()?.then(() => this.waiters.has(waiter) && this.poll());
    return done.promise.finally(() => {
      cancel();
      this.waiters.delete(waiter);
    });
  }
}

/** A timer may fire a little early by the monotonic clock. */
export async function sleepUntil(moment: number): Promise<void> {
  while (monotonicNow() < moment)
    await new Promise<void>((resolve) => after(systemClock, moment - monotonicNow(), resolve, true));
}
