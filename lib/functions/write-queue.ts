import type { Core } from '../cache/core.js';
import { after, systemClock } from '../support/clock.js';
import { causedBy, KeepfreshError } from '../support/errors.js';
import { type Deferred, deferred } from '../support/maybe.js';

export interface QueueSettings {
  readonly maxSize: number;
  readonly delay: number;
  readonly attempts: number;
}

const FIRST_RETRY_MS = 20;
const LAST_RETRY_MS = 10_000;

/**
 * Holds the latest write of each id until `send` has taken it. One write is under way at a time and only the latest
 * of an id is kept, so an id's writes cannot pass each other. No write is ever dropped for failing.
 */
export class WriteQueue<Write> {
  readonly pending = new Map<string, Write>();
  private readonly blocked: { key: string; write: Write; admitted: Deferred<void> }[] = [];
  private readonly flushes = new Set<{ done: Deferred<void>; failures: number }>();
  private cancelTimer: (() => void) | undefined;
  private sending = false;
  private failures = 0;
  private closed = false;

  constructor(
    private readonly core: Core,
    private readonly settings: QueueSettings,
    private readonly send: (key: string, write: Write) => Promise<void>,
  ) {}

  /** Resolves once the write is in the queue, which for a full queue is when there is room. */
  async add(key: string, write: Write): Promise<void> {
    if (this.closed) {
      throw new KeepfreshError('KEEPFRESH_CLOSED', `the write-behind queue of cache "${this.core.name}" is closed.`);
    }
    const admitted = deferred();
    this.blocked.push({ key, write, admitted });
    this.admit();
    if (this.blocked.length > 0 && this.failures === 0) this.start();
    else this.plan(this.settings.delay);
    return admitted.promise;
  }

  /** Rejects after `attempts` rounds that failed. The writes then stay queued. */
  flush(): Promise<void> {
    if (this.pending.size === 0) return Promise.resolve();
    const flush = { done: deferred(), failures: 0 };
    this.flushes.add(flush);
    this.start();
    return flush.done.promise;
  }

  close(): Promise<void> {
    this.closed = true;
    return this.flush();
  }

  reset(): void {
    this.pending.clear();
    for (const { admitted } of this.blocked.splice(0)) admitted.resolve();
    this.start();
  }

  private admit(): void {
    const passed = new Set<string>();
    for (const waiter of this.blocked.splice(0)) {
      const { key, write, admitted } = waiter;
      if (!passed.has(key) && (this.pending.has(key) || this.pending.size < this.settings.maxSize)) {
        this.pending.set(key, write);
        admitted.resolve();
      } else {
        passed.add(key);
        this.blocked.push(waiter);
      }
    }
  }

  private plan(ms: number): void {
    if (this.sending || this.cancelTimer) return;
    // Callers who wait for the queue wait in real time. The timer holds the process, as the writes exist nowhere else.
    const clock = this.flushes.size > 0 || this.blocked.length > 0 ? systemClock : this.core.clock;
    this.cancelTimer = after(clock, ms, () => this.start(), true);
  }

  private start(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    if (!this.sending) void this.core.shared.transactions.outside(() => this.drain());
  }

  private async drain(): Promise<void> {
    this.sending = true;
    let failure: KeepfreshError | undefined;
    while (this.pending.size > 0 && !failure) {
      for (const key of [...this.pending.keys()]) failure = (await this.sendOne(key)) ?? failure;
    }
    this.sending = false;
    this.failures = failure ? this.failures + 1 : 0;
    for (const flush of this.flushes) {
      if (failure && ++flush.failures < this.settings.attempts) continue;
      this.flushes.delete(flush);
      if (failure) flush.done.reject(failure);
      else flush.done.resolve();
    }
    if (!failure || (this.closed && this.flushes.size === 0)) return;
    const rounds = Math.min(this.failures, ...[...this.flushes].map((flush) => flush.failures));
    this.plan(Math.min(FIRST_RETRY_MS * 2 ** (rounds - 1), LAST_RETRY_MS));
  }

  private async sendOne(key: string): Promise<KeepfreshError | undefined> {
    const write = this.pending.get(key);
    if (write === undefined) return undefined;
    try {
      await this.send(key, write);
    } catch (error) {
      const what = `the write of id "${key}" behind cache "${this.core.name}" failed and stays in the queue`;
      const failure = causedBy('KEEPFRESH_WRITE_FAILED', what, error);
      this.core.report(failure);
      return failure;
    }
    if (this.pending.get(key) === write) this.pending.delete(key);
    this.admit();
    return undefined;
  }
}
