import { after, monotonicNow, systemClock } from '../../support/clock.js';
import { deferred, noop } from '../../support/maybe.js';
import type { Link } from './connection/link.js';

const TICK_MS = 25;
/** In an outage a write waits this share of its deadline for a sign of life. */
const OUTAGE_SHARE = 1 / 8;

/** One try at a write. It must be safe to repeat when `isRetry`, as an earlier try may have arrived too. */
export type Attempt<T> = (isRetry: boolean, isWanted: () => boolean) => Promise<T>;

/** Gets writes to Redis within their deadline, and tries again until then. */
export class WriteSender {
  /** Set once a write has missed its deadline: the link's count of replies then, and when that write began. */
  private outage: { readonly replies: number; readonly since: number } | undefined;
  private isClosing = false;
  private readonly running = new Set<Promise<unknown>>();

  constructor(
    private readonly link: Link,
    private readonly deadline: number,
  ) {}

  /** When writes began to fail, by the monotonic clock. */
  get failingSince(): number {
    return this.outage?.since ?? monotonicNow();
  }

  send<T>(attempt: Attempt<T>): Promise<T> {
    const sending = this.keepTrying(attempt);
    const ended = sending.catch(noop).finally(() => this.running.delete(ended));
    this.running.add(ended);
    return sending;
  }

  /** The last chance of a write is given the whole deadline. */
  beginClosing(): void {
    this.isClosing = true;
  }

  async drained(): Promise<void> {
    await Promise.all(this.running);
  }

  private get isInOutage(): boolean {
    return this.outage?.replies === this.link.replies;
  }

  /** Time is counted in ticks, so that a stall of this process does not use the deadline up. */
  private keepTrying<T>(attempt: Attempt<T>): Promise<T> {
    const { link, deadline } = this;
    const outcome = deferred<T>();
    const since = monotonicNow();
    const tickMs = Math.min(TICK_MS, deadline * OUTAGE_SHARE);
    let [waited, tries, isOut, isWanted] = [0, 0, false, true];
    let { writeReplies } = link;
    let lastError: unknown;

    const tryOnce = (): void => {
      // In an outage only probes go out, or each write would leave a command in the client's queue.
      if (isOut || this.isInOutage) return void link.breaker.check();
      isOut = true;
      attempt(tries++ > 0, () => isWanted).then(outcome.resolve, (error: unknown) => {
        [isOut, lastError] = [false, error];
      });
    };
    const tick = (): void => {
      // It is waiting for its turn behind other writes, which Redis is taking.
      waited = link.writeReplies !== writeReplies && lastError === undefined ? 0 : waited + tickMs;
      ({ writeReplies } = link);
      const isHopeless = this.isInOutage && tries === 0 && !this.isClosing;
      if (waited < (isHopeless ? deadline * OUTAGE_SHARE : deadline)) {
        cancel = after(systemClock, tickMs, tick, true);
        return tryOnce();
      }
      this.outage = { replies: link.replies, since: this.isInOutage ? this.outage!.since : since };
      const error = lastError ?? link.breaker.error ?? new Error(`no reply within ${deadline} ms`);
      // Probes are what detects the end of an outage, and they run while the breaker is open.
      link.breaker.open(error);
      outcome.reject(error);
    };
    let cancel = after(systemClock, tickMs, tick, true);
    tryOnce();
    return outcome.promise.finally(() => {
      isWanted = false;
      cancel();
    });
  }
}
