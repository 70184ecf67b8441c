import { type Clock, monotonicNow } from '../../support/clock.js';

/** What the script says of the leases on a cache. Times are in milliseconds from the call. */
export interface LeaseNews {
  /** The longest lease that any process has asked for. */
  readonly longest: number;
  /** The least position of the other holders, and when the last lease of those who are behind expires. */
  readonly acknowledged: number;
  readonly left: number;
  /** When the leases of an earlier epoch have all expired. */
  readonly unknown: number;
  /** Whether this process has yet to acknowledge the reply. */
  readonly behind: boolean;
}

/** What one call tells the script. */
export interface LeaseRequest {
  readonly lease: number | undefined;
  readonly paused: boolean;
  readonly leaving: boolean;
}

/** The holder's share of a lease. The rest is for clocks that run at different rates. */
const SAFE_SHARE = 0.99;

/** This process's right to serve a cache from memory without asking Redis. */
export class ReadLease {
  /** By the monotonic clock, and by the manager's. */
  private until = 0;
  private untilByClock = -Infinity;
  /** From when a call has told Redis so, until the reply to the latest call is in the tier. */
  private paused = false;
  private wanted = false;
  private leaving = false;

  constructor(
    readonly ms: number,
    private readonly clock: Clock,
  ) {}

  /** Whether Redis may still count this process as a holder. */
  get mayBeRecorded(): boolean {
    return this.wanted || monotonicNow() < this.until + this.ms / 2;
  }

  /** For a read: `'due'` is held, and to be renewed in the background. */
  use(): 'held' | 'due' | 'none' {
    const left = this.until - monotonicNow();
    const isHeld = !this.paused && left > 0 && this.clock.now() < this.untilByClock;
    if (isHeld && (left > this.ms / 2 || this.wanted)) return 'held';
    this.wanted = true;
    return isHeld ? 'due' : 'none';
  }

  /** Serves nothing more until the next call has its reply. That call can therefore acknowledge all that it brings. */
  pause(): void {
    this.paused = true;
  }

  leave(): void {
    this.leaving = true;
    this.pause();
  }

  /** As a call leaves. Returns what to tell the script, and what to do once the reply to the latest call is in the tier. */
  ask(): [LeaseRequest, () => void] {
    const [leftAt, leftAtByClock] = [monotonicNow(), this.clock.now()];
    const { leaving } = this;
    const lease = this.wanted && !leaving ? Math.ceil(this.ms) : undefined;
    this.paused ||= leftAt >= this.until;
    const { paused } = this;
    const onReplied = (): void => {
      if (paused && !this.leaving) this.paused = false;
      if (lease === undefined) return;
      this.wanted = false;
      this.until = leftAt + this.ms * SAFE_SHARE;
      this.untilByClock = leftAtByClock + this.ms;
    };
    return [{ lease, paused, leaving }, onReplied];
  }
}
