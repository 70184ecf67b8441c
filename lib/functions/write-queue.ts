import { AsyncResource } from 'node:async_hooks';
import type { Core } from '../cache/core/core.js';
import { after, systemClock } from '../support/clock.js';
import { causedBy, KeepfreshError } from '../support/errors.js';
import { Fifo } from '../support/fifo.js';
import { type Deferred, deferred, type MaybePromise } from '../support/maybe.js';

export interface QueueSettings {
  readonly maxSize: number;
  readonly delay: number;
  readonly attempts: number;
}

/** The latest write of one id. */
interface Queued<Write> {
  readonly key: string;
  write: Write;
  /** The number of the first write that it stands for, of those that are not on their way. */
  number: number | undefined;
  /** Set while it waits for room. */
  admitted: Deferred<void> | undefined;
}

interface Flush {
  /** The number of the last write before it. */
  readonly upTo: number;
  readonly done: Deferred<void>;
  failures: number;
}

const FIRST_RETRY_MS = 20;
const LAST_RETRY_MS = 10_000;

/** The async context of start-up. A caller's may hold a database transaction, which others' writes must not join. */
const background = new AsyncResource('keepfresh.write-behind');

/**
 * Holds the latest write of each id until `send` has taken it. One write is under way at a time and only the latest
 * of an id is kept, so an id's writes cannot pass each other. No write is ever dropped for failing.
 */
export class WriteQueue<Write> {
  /** How many times `send` has succeeded. */
  sent = 0;
  private readonly queued = new Map<string, Queued<Write>>();
  private readonly blocked = new Map<string, Queued<Write>>();
  private blockedOrder = new Fifo<Queued<Write>>();
  private readonly flushes = new Fifo<Flush>();
  /** Writes are numbered from 1. One that a later write has replaced is unsent until that one is sent. */
  private readonly unsent = new Set<number>();
  private count = 0;
  private sentUpTo = 0;
  private cancelTimer: (() => void) | undefined;
  private sending = false;
  private failures = 0;
  private closed = false;

  /** `onGone` hears of each id that has no write left. */
  constructor(
    private readonly core: Core,
    private readonly settings: QueueSettings,
    private readonly send: (write: Write) => Promise<void>,
    private readonly onGone: (key: string) => void,
  ) {}

  /** A write that waits for room has not resolved yet, and reads do not see it. */
  get(key: string): Write | undefined {
    return this.queued.get(key)?.write;
  }

  entries(): [string, Write][] {
    return Array.from(this.queued, ([key, { write }]) => [key, write]);
  }

  /** Resolves once the write is in the queue, which for a full queue is when there is room. */
  add(key: string, write: Write): MaybePromise<void> {
    if (this.closed) {
      throw new KeepfreshError('KEEPFRESH_CLOSED', `the write-behind queue of cache "${this.core.name}" is closed.`);
    }
    const item = this.queued.get(key) ?? this.blocked.get(key) ?? this.newItem(key, write);
    item.write = write;
    item.number ??= this.count + 1;
    this.count++;
    this.unsent.add(item.number);
    const admitted = item.admitted?.promise;
    if (admitted && this.failures === 0) this.start();
    else this.plan(this.settings.delay);
    return admitted;
  }

  /** Waits for the writes that came before it. Rejects after `attempts` rounds that failed; they then stay queued. */
  flush(): Promise<void> {
    if (this.unsent.size === 0) return Promise.resolve();
    const flush = { upTo: this.count, done: deferred(), failures: 0 };
    this.flushes.push(flush);
    this.start();
    return flush.done.promise;
  }

  close(): Promise<void> {
    this.closed = true;
    return this.flush();
  }

  reset(): void {
    for (const { key, admitted } of [...this.queued.values(), ...this.blocked.values()]) {
      admitted?.resolve();
      this.onGone(key);
    }
    for (const collection of [this.queued, this.blocked, this.unsent]) collection.clear();
    this.blockedOrder = new Fifo();
    this.endFlushes();
    this.start();
  }

  private newItem(key: string, write: Write): Queued<Write> {
    const isFull = this.queued.size >= this.settings.maxSize;
    const item = { key, write, number: undefined, admitted: isFull ? deferred() : undefined };
    (isFull ? this.blocked : this.queued).set(key, item);
    if (isFull) this.blockedOrder.push(item);
    return item;
  }

  private admitOne(): void {
    const item = this.blockedOrder.shift();
    if (!item) return;
    this.blocked.delete(item.key);
    this.queued.set(item.key, item);
    item.admitted!.resolve();
    item.admitted = undefined;
  }

  private plan(ms: number): void {
    if (this.sending || this.cancelTimer) return;
    // Callers who wait for the queue wait in real time. The timer holds the process, as the writes exist nowhere else.
    const clock = this.flushes.first || this.blocked.size > 0 ? systemClock : this.core.clock;
    this.cancelTimer = after(clock, ms, () => this.start(), true);
  }

  private start(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    if (!this.sending) void background.runInAsyncScope(() => this.drain());
  }

  private async drain(): Promise<void> {
    const { flushes } = this;
    this.sending = true;
    let failure: KeepfreshError | undefined;
    while (this.queued.size > 0 && !failure) {
      for (const item of [...this.queued.values()]) failure = (await this.sendOne(item)) ?? failure;
    }
    this.sending = false;
    this.failures = failure ? this.failures + 1 : 0;
    if (!failure) return;
    for (const flush of flushes.values()) flush.failures++;
    while (flushes.first && flushes.first.failures >= this.settings.attempts) flushes.shift()!.done.reject(failure);
    if (this.closed && !flushes.first) return;
    const rounds = Math.min(this.failures, flushes.values().at(-1)?.failures ?? Infinity);
    this.plan(Math.min(FIRST_RETRY_MS * 2 ** (rounds - 1), LAST_RETRY_MS));
  }

  private async sendOne(item: Queued<Write>): Promise<KeepfreshError | undefined> {
    const { key, write } = item;
    const number = item.number!;
    if (this.queued.get(key) !== item) return undefined;
    item.number = undefined;
    try {
      await this.send(write);
    } catch (error) {
      // A write that has come meanwhile takes the place of this one.
      this.unsent.delete(item.number!);
      item.number = number;
      const what = `the write of id "${key}" behind cache "${this.core.name}" failed and stays in the queue`;
      const failure = causedBy('KEEPFRESH_WRITE_FAILED', what, error);
      this.core.report(failure);
      return failure;
    }
    this.unsent.delete(number);
    this.sent++;
    if (item.number === undefined && this.queued.get(key) === item) {
      this.queued.delete(key);
      this.onGone(key);
      this.admitOne();
    }
    this.endFlushes();
    return undefined;
  }

  private endFlushes(): void {
    const { flushes } = this;
    while (this.sentUpTo < this.count && !this.unsent.has(this.sentUpTo + 1)) this.sentUpTo++;
    while (flushes.first && flushes.first.upTo <= this.sentUpTo) flushes.shift()!.done.resolve();
  }
}
