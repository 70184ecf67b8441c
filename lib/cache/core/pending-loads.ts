import { hash } from 'node:crypto';
import type { Lease, Ticket } from '../../stores/contract.js';
import { after, type Clock } from '../../support/clock.js';
import { placeOf } from '../../support/place.js';
import type { Reason } from '../../support/result.js';
import type { LoaderRun } from './loader-run.js';

/** What a load tells those who waited for it. */
export interface LoadOutcome {
  /** Why it was not stored, if it was not. */
  readonly reason: Reason | undefined;
}

/** A load in flight, which later readers of the same entry can wait for. */
export class PendingLoad {
  /** Set for the load of a value. The loads of one batch share it. */
  work: LoaderRun | undefined;
  private isFinished = false;
  private lease: Lease | undefined;
  private waiters: Set<(outcome?: LoadOutcome) => void> | undefined;

  constructor(
    private readonly pendingLoads: PendingLoads,
    readonly id: string,
    public ticket: Ticket,
    /** The tags of the load, if they are known before its result. */
    readonly tags: readonly string[] | undefined,
    /** From then on it counts as hung, and nobody starts to wait for it. */
    readonly deadline: number,
  ) {}

  get awaited(): boolean {
    return this.waiters !== undefined;
  }

  /** Keeps the lease until the load finishes. */
  hold(lease: Lease | undefined): void {
    if (this.isFinished) lease?.release();
    else this.lease = lease;
  }

  /** The outcome, or `undefined` if there is none within `ms`. */
  wait(clock: Clock, ms: number): Promise<LoadOutcome | undefined> {
    return new Promise((resolve) => {
      const release = (outcome?: LoadOutcome): void => {
        cancel?.();
        this.waiters?.delete(release);
        resolve(outcome);
      };
      const cancel = ms < Infinity ? after(clock, ms, release, true) : undefined;
      this.waiters ??= new Set();
      this.waiters.add(release);
    });
  }

  finish(outcome: LoadOutcome): void {
    if (this.isFinished) return;
    this.isFinished = true;
    this.pendingLoads.remove(this);
    this.lease?.release();
    if (this.waiters) for (const release of this.waiters) release(outcome);
  }
}

const MAX_UNSTORABLE = 10_000;

/** The loads in flight of one cache, and the entries whose loads are not worth waiting for. */
export class PendingLoads {
  /** Kept apart until another starts: V8 gives a Map a new table, in the old heap, each time that it is emptied. */
  private newest: PendingLoad | undefined;
  private readonly others = new Map<string, PendingLoad>();
  /** Digests, oldest first. They are not in the store, so that evictions leave them. */
  private readonly unstorable = new Set<string>();

  constructor(private readonly clock: Clock) {}

  find(key: string, variant: string): PendingLoad | undefined {
    const { newest, others } = this;
    if (!newest && others.size === 0) return undefined;
    const id = placeOf(key, variant);
    const pendingLoad = newest?.id === id ? newest : others.get(id);
    return pendingLoad && this.clock.now() < pendingLoad.deadline ? pendingLoad : undefined;
  }

  start(key: string, variant: string, ticket: Ticket, tags: readonly string[] | undefined, ms: number): PendingLoad {
    const pendingLoad = new PendingLoad(this, placeOf(key, variant), ticket, tags, this.clock.now() + ms);
    const { newest, others } = this;
    if (newest) others.set(newest.id, newest);
    // It takes the place of an earlier load for good.
    if (others.size > 0) others.delete(pendingLoad.id);
    this.newest = pendingLoad;
    return pendingLoad;
  }

  remove(pendingLoad: PendingLoad): void {
    if (this.newest === pendingLoad) this.newest = undefined;
    else if (this.others.get(pendingLoad.id) === pendingLoad) this.others.delete(pendingLoad.id);
  }

  /** Whether the last load of this entry gave something that may not be shared. */
  isUnstorable(key: string, variant: string): boolean {
    return this.unstorable.size > 0 && this.unstorable.has(hash('sha1', placeOf(key, variant), 'base64'));
  }

  setUnstorable(key: string, variant: string, isUnstorable: boolean): void {
    const { unstorable } = this;
    if (!isUnstorable && unstorable.size === 0) return;
    const digest = hash('sha1', placeOf(key, variant), 'base64');
    unstorable.delete(digest);
    if (isUnstorable) unstorable.add(digest);
    if (unstorable.size > MAX_UNSTORABLE) unstorable.delete(unstorable.values().next().value!);
  }

  /** Later readers join none of the present loads. */
  forget(): void {
    this.newest = undefined;
    this.others.clear();
    this.unstorable.clear();
  }
}
