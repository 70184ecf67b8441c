import type { Lease, Partition, Ticket } from '../../stores/contract.js';
import { after, type Clock } from '../../support/clock.js';
import { placeOf } from '../../support/place.js';
import { formerTagsOf } from '../writes/rolling-deploy.js';
import type { LoaderRun } from './loader-run.js';

/** A load in flight, which later readers of the same entry can wait for. */
export class PendingLoad<Outcome = unknown> {
  isFinished = false;
  /** Set for the load of a value. The loads of one batch share it. */
  work: LoaderRun | undefined;
  /** Given up when it finishes. */
  lease: Lease | undefined;
  private waiters: Set<(outcome: Outcome | undefined) => void> | undefined;

  constructor(
    private readonly pendingLoads: PendingLoads,
    readonly id: string,
    public ticket: Ticket,
    /** The tags of the load, if they are known before its result. */
    readonly tags: readonly string[] | undefined,
    readonly deadline: number,
  ) {}

  get awaited(): boolean {
    return this.waiters !== undefined;
  }

  /** The outcome, or `undefined` if there is none within `ms`. */
  wait(clock: Clock, ms: number): Promise<Outcome | undefined> {
    return new Promise((resolve) => {
      const release = (outcome?: Outcome): void => {
        cancel?.();
        this.waiters?.delete(release);
        resolve(outcome);
      };
      const cancel = ms < Infinity ? after(clock, ms, release, true) : undefined;
      this.waiters ??= new Set();
      this.waiters.add(release);
    });
  }

  finish(outcome?: Outcome): void {
    if (this.isFinished) return;
    this.isFinished = true;
    this.pendingLoads.remove(this as PendingLoad);
    this.lease?.release();
    if (this.waiters) for (const release of this.waiters) release(outcome);
  }
}

/** The loads in flight of one cache. */
export class PendingLoads {
  /** Kept apart until another starts: V8 gives a Map a new table, in the old heap, each time that it is emptied. */
  private newest: PendingLoad | undefined;
  private readonly others = new Map<string, PendingLoad>();

  constructor(
    private readonly partition: Partition,
    private readonly clock: Clock,
    /** Whether other processes write to the store too. */
    private readonly isShared: boolean,
  ) {}

  /**
   * The load that a reader who has just taken a ticket may wait for. One that a write has overtaken is not
   * offered: that write was answered before this reader came, and the load may carry the older value.
   */
  find<Outcome>(key: string, variant: string): PendingLoad<Outcome> | undefined {
    const { newest, others } = this;
    if (!newest && others.size === 0) return undefined;
    const id = placeOf(key, variant);
    const pendingLoad = newest?.id === id ? newest : others.get(id);
    if (!pendingLoad || this.clock.now() >= pendingLoad.deadline) return undefined;
    const { ticket, tags } = pendingLoad;
    if (this.partition.overtaken(ticket, key, tags)) return undefined;
    const former = this.isShared ? formerTagsOf(key, tags ?? []) : [];
    return former.length > 0 && this.partition.overtaken(ticket, key, former)
      ? undefined
      : (pendingLoad as PendingLoad<Outcome>);
  }

  start<Outcome>(
    key: string,
    variant: string,
    ticket: Ticket,
    tags: readonly string[] | undefined,
    ms: number,
  ): PendingLoad<Outcome> {
    const pendingLoad = new PendingLoad<Outcome>(this, placeOf(key, variant), ticket, tags, this.clock.now() + ms);
    const { newest, others } = this;
    if (newest) others.set(newest.id, newest);
    // It takes the place of an earlier load for good.
    if (others.size > 0) others.delete(pendingLoad.id);
    this.newest = pendingLoad as PendingLoad;
    return pendingLoad;
  }

  remove(pendingLoad: PendingLoad): void {
    if (this.newest === pendingLoad) this.newest = undefined;
    else if (this.others.get(pendingLoad.id) === pendingLoad) this.others.delete(pendingLoad.id);
  }

  /** Later readers join none of the present loads. */
  forget(): void {
    this.newest = undefined;
    this.others.clear();
  }
}
