import { setImmediate } from 'node:timers';
import { after, systemClock } from '../../../support/clock.js';
import type { KeepfreshError } from '../../../support/errors.js';
import { Fifo } from '../../../support/fifo.js';
import { type Deferred, deferred } from '../../../support/maybe.js';
import { Batch, type Keyspace } from './batch.js';
import { Breaker } from './breaker.js';

export interface Reply {
  /** The Buffers that results point to. */
  readonly data: readonly Buffer[];
  /** The manager's clock just before the call left. */
  readonly sentAt: number;
}

export interface Job<Result = never, T = unknown> {
  /** Returns nothing if the job is no longer wanted. */
  build(batch: Batch): object | undefined;
  /** Runs while the tier is at the very position at which the result holds. */
  read(result: Result, reply: Reply): T;
}

interface Queued extends Job {
  readonly done: Deferred<unknown>;
  readonly isWrite: boolean;
}

interface Call {
  readonly jobs: readonly Queued[];
  readonly sync: Deferred<void> | undefined;
  readonly isProbe: boolean;
  isOverdue: boolean;
  cancelTimer(): void;
}

/** The one whose calls these are. */
export interface Caller {
  /** Something to wait for before the first call. */
  prepare(): Promise<unknown> | undefined;
  /** Sends a call. The function that it resolves to takes the reply in, and gives the results of the operations. */
  call(batch: Batch, hasWrites: boolean): Promise<(isLatest: boolean) => { results: readonly unknown[]; reply: Reply }>;
  onFailure(): void;
}

/**
 * One cache's calls to Redis, one at a time. All that comes up while a call is under way shares the next. A call that
 * is overdue fails its reads and makes way, but its writes go on waiting for it.
 */
export class Link {
  readonly breaker: Breaker;
  /** How many calls have had a reply, and how many of those had writes. */
  replies = 0;
  writeReplies = 0;
  private jobs = new Fifo<Queued>();
  private nextSync: Deferred<void> | undefined;
  private idle: Deferred<void> | undefined;
  /** The calls that may still get a reply, oldest first. */
  private calls: Call[] = [];

  constructor(
    private readonly keyspace: Keyspace,
    private readonly caller: Caller,
    cacheName: string,
    private readonly timeout: number,
  ) {
    this.breaker = new Breaker(cacheName, () => this.launch(new Batch(keyspace), [], undefined, true));
  }

  /** Resolves after a call that has not left yet. */
  sync(): Promise<void> {
    const outage = this.breaker.check();
    if (outage) return Promise.reject(outage);
    this.wake();
    this.nextSync ??= deferred();
    return this.nextSync.promise;
  }

  run<Result, T>(build: Job['build'], read: Job<Result, T>['read']): Promise<T> {
    const outage = this.breaker.check();
    return outage ? Promise.reject(outage) : this.enqueue(build, read, false);
  }

  /** It is sent however reads are faring, and has no timeout. */
  write<Result, T>(build: Job['build'], read: Job<Result, T>['read']): Promise<T> {
    return this.enqueue(build, read, true);
  }

  async drained(): Promise<void> {
    await this.idle?.promise;
  }

  private enqueue<T>(build: Job['build'], read: Job<never, T>['read'], isWrite: boolean): Promise<T> {
    const done = deferred<unknown>();
    this.jobs.push({ build, read, done, isWrite });
    this.wake();
    return done.promise as Promise<T>;
  }

  private wake(): void {
    if (this.idle) return;
    this.idle = deferred();
    const preparing = this.caller.prepare();
    if (preparing) void preparing.then(this.send);
    // The other requests that this turn of the event loop brings get to join.
    else setImmediate(this.send);
  }

  private readonly send = (): void => {
    const { nextSync: sync, idle } = this;
    const batch = new Batch(this.keyspace);
    const jobs: Queued[] = [];
    while (this.jobs.first && !batch.full) {
      const job = this.jobs.shift()!;
      const operation = job.build(batch);
      if (!operation) job.done.resolve(undefined);
      else jobs[batch.operations.push(operation) - 1] = job;
    }
    this.nextSync = undefined;
    if (sync || jobs.length > 0) return this.launch(batch, jobs, sync, false);
    this.idle = undefined;
    idle?.resolve();
  };

  private launch(batch: Batch, jobs: Queued[], sync: Call['sync'], isProbe: boolean): void {
    // Timers run before sockets are read. If it was this process that was busy, the reply is there already.
    const late = (): unknown => setImmediate(() => this.overdue(call));
    const call: Call = {
      jobs,
      sync,
      isProbe,
      isOverdue: false,
      cancelTimer: after(systemClock, this.timeout, late, !isProbe),
    };
    this.calls.push(call);
    this.caller
      .call(
        batch,
        jobs.some(({ isWrite }) => isWrite),
      )
      .then((takeIn) => this.receive(call, takeIn))
      .catch((error: unknown) => this.fail(call, error));
  }

  private receive(call: Call, takeIn: Awaited<ReturnType<Caller['call']>>): void {
    const index = this.calls.indexOf(call);
    if (index === -1) return;
    const { results, reply } = takeIn(index === this.calls.length - 1);
    call.jobs.forEach(
      ({ read, done, isWrite }, at) => (isWrite || !call.isOverdue) && done.resolve(read(results[at] as never, reply)),
    );
    call.sync?.resolve();
    this.replies++;
    if (call.jobs.some(({ isWrite }) => isWrite)) this.writeReplies++;
    // They went to a server that does not reply. Their replies would be out of order, so their writes are to be sent again.
    for (const earlier of this.calls.slice(0, index)) this.end(earlier, new Error('a later call got its reply first'));
    this.breaker.note(call.isOverdue ? 'late' : 'in time');
    this.end(call);
    // So that an idle cache does not meet its next read with an open breaker.
    if (call.isOverdue && !call.isProbe) this.breaker.check();
  }

  private overdue(call: Call): void {
    if (!this.calls.includes(call)) return;
    call.isOverdue = true;
    const error = this.open(new Error(`no reply within ${this.timeout} ms`));
    call.sync?.reject(error);
    for (const { done, isWrite } of call.jobs) if (!isWrite) done.reject(error);
    if (!call.isProbe) this.send();
  }

  private fail(call: Call, cause: unknown): void {
    if (!this.calls.includes(call)) return;
    this.breaker.note('failed');
    this.end(call, this.open(cause));
  }

  private end(call: Call, error?: Error): void {
    this.calls = this.calls.filter((other) => other !== call);
    call.cancelTimer();
    if (error) for (const waiting of [call.sync, ...call.jobs.map(({ done }) => done)]) waiting?.reject(error);
    if (call.isOverdue || call.isProbe) return;
    if (this.nextSync || this.jobs.first) this.send();
    else setImmediate(this.send);
  }

  /** Fails the reads that have not left. */
  private open(cause: unknown): KeepfreshError {
    const error = this.breaker.open(cause);
    const jobs = this.jobs.values();
    this.jobs = new Fifo();
    for (const job of jobs) {
      if (job.isWrite) this.jobs.push(job);
      else job.done.reject(error);
    }
    this.nextSync?.reject(error);
    this.nextSync = undefined;
    this.caller.onFailure();
    return error;
  }
}
