import { Buffer } from 'node:buffer';
import type { ServerResponse } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import { DEFAULT_MAX_BODY_SIZE } from '../../support/limits.js';
import { andThen, type MaybePromise, noop, orElse } from '../../support/maybe.js';
import type { Finish, Observer } from '../answer.js';
import { onClose } from '../exchange.js';
import type { Body } from '../protocol/body.js';
import { hasCacheStatus, setCacheStatus } from '../protocol/cache-status.js';
import { textOf } from '../protocol/fields.js';
import { RecordingBudget } from '../response/capture/recording-budget.js';
import type { Write } from './write.js';

/** Holds a write's answer where it leaves, below all middleware, until the write has reached the cache. */
export class ExitObserver implements Observer {
  readonly active = true;
  readonly headed = noop;
  private readonly budget: RecordingBudget;
  private streamed = 0;

  /** Unless it `isLowest`, middleware below it may still be at work when it lets the answer go. */
  constructor(
    private readonly write: Write,
    private readonly res: ServerResponse,
    private readonly core: Core,
    private readonly isLowest: boolean,
  ) {
    this.budget = new RecordingBudget(core.shared, DEFAULT_MAX_BODY_SIZE);
  }

  gathers(bytes: number): boolean {
    const { answer } = this.write;
    // Outer middleware is sending in parts what the handler gave whole.
    const isWhole = answer !== undefined && answer.content !== 'stream';
    // With a length, the client has its answer at the last byte and not at the end, so the eviction must precede that.
    return (isWhole || bytes < this.declaredLength) && !this.budget.growTo(bytes);
  }

  whole(): MaybePromise<Finish> {
    return this.leave(true);
  }

  open(): MaybePromise<Finish> {
    return this.leave(false);
  }

  released(): void {
    if (this.isLowest || this.res.writableEnded) return;
    onClose(this.res, () => void this.guarded(() => this.write.ended({ failed: false })));
  }

  /** For an answer with a length that was too large to hold, or was flushed. */
  chunk(bytes: Body): void {
    this.streamed += Buffer.byteLength(bytes);
    if (this.streamed === this.declaredLength) void this.guarded(() => this.end());
  }

  end(): MaybePromise<void> {
    return andThen(this.write.streamEnded(), noop);
  }

  abort(): void {
    this.budget.release();
    void this.guarded(() => this.write.abandon());
  }

  fault(error: unknown): void {
    this.core.reportFault(error);
  }

  private leave(isWhole: boolean): MaybePromise<Finish> {
    const { res } = this;
    this.budget.release();
    return andThen(this.write.leave(res.statusCode, isWhole), (cacheStatus) => () => {
      if (!hasCacheStatus(res)) setCacheStatus(res, cacheStatus);
      return undefined;
    });
  }

  private guarded(work: () => MaybePromise<unknown>): MaybePromise<unknown> {
    return orElse(work, (error) => this.fault(error));
  }

  private get declaredLength(): number {
    return Number(textOf(this.res.getHeader('content-length')));
  }
}
