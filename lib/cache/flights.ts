import type { Lease, Partition, Ticket } from '../stores/contract.js';
import { after, type Clock } from '../support/clock.js';
import { placeOf } from '../support/place.js';
import { formerTagsOf } from './rolling-deploy.js';
import type { Work } from './work.js';

/** A load in flight, which later readers of the same entry can wait for. */
export class Flight<Outcome = unknown> {
  landed = false;
  /** Set for the load of a value. The flights of one batch share it. */
  work: Work | undefined;
  /** Given up on landing. */
  lease: Lease | undefined;
  private waiters: Set<(outcome: Outcome | undefined) => void> | undefined;

  constructor(
    private readonly flights: Flights,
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
      (this.waiters ??= new Set()).add(release);
    });
  }

  land(outcome?: Outcome): void {
    if (this.landed) return;
    this.landed = true;
    this.flights.remove(this as Flight);
    this.lease?.release();
    if (this.waiters) for (const release of this.waiters) release(outcome);
  }
}

/** The loads in flight of one cache. */
export class Flights {
  /** Kept apart until another starts: V8 gives a Map a new table, in the old heap, each time that it is emptied. */
  private newest: Flight | undefined;
  private readonly others = new Map<string, Flight>();

  constructor(
    private readonly partition: Partition,
    private readonly clock: Clock,
    /** Whether other processes write to the store too. */
    private readonly isShared: boolean,
  ) {}

  /**
   * The flight that a reader who has just taken a ticket may wait for. One that a write has overtaken is not
   * offered: that write was answered before this reader came, and the flight may carry the older value.
   */
  find<Outcome>(key: string, variant: string): Flight<Outcome> | undefined {
    const { newest, others } = this;
    if (!newest && others.size === 0) return undefined;
    const id = placeOf(key, variant);
    const flight = newest?.id === id ? newest : others.get(id);
    if (!flight || this.clock.now() >= flight.deadline) return undefined;
    const { ticket, tags } = flight;
    if (this.partition.overtaken(ticket, key, tags)) return undefined;
    const former = this.isShared ? formerTagsOf(key, tags ?? []) : [];
    return former.length > 0 && this.partition.overtaken(ticket, key, former) ? undefined : (flight as Flight<Outcome>);
  }

  start<Outcome>(
    key: string,
    variant: string,
    ticket: Ticket,
    tags: readonly string[] | undefined,
    ms: number,
  ): Flight<Outcome> {
    const flight = new Flight<Outcome>(this, placeOf(key, variant), ticket, tags, this.clock.now() + ms);
    const { newest, others } = this;
    if (newest) others.set(newest.id, newest);
    // It takes the place of an earlier flight for good.
    if (others.size > 0) others.delete(flight.id);
    this.newest = flight as Flight;
    return flight;
  }

  remove(flight: Flight): void {
    if (this.newest === flight) this.newest = undefined;
    else if (this.others.get(flight.id) === flight) this.others.delete(flight.id);
  }

  /** Later readers join none of the present flights. */
  forget(): void {
    this.newest = undefined;
    this.others.clear();
  }
}
