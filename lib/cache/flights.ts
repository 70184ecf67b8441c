import type { Lease, Partition, Ticket } from '../stores/contract.js';
import { after, type Clock } from '../support/clock.js';
import { placeOf } from '../support/place.js';

/** A load in flight, which later readers of the same entry can wait for. */
export class Flight<Outcome = unknown> {
  landed = false;
  /** Given up on landing. */
  lease: Lease | undefined;
  private waiters: Set<(outcome: Outcome | undefined) => void> | undefined;

  constructor(
    private readonly flights: Flights,
    readonly key: string,
    readonly variant: string,
    public ticket: Ticket,
    /** The tags of the load, if they are known before its result. */
    readonly tags: readonly string[] | undefined,
    readonly deadline: number,
  ) {}

  isFor(key: string, variant: string): boolean {
    return this.key === key && this.variant === variant;
  }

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
  ) {}

  /**
   * The flight that a reader who has just taken a ticket may wait for. One that a write has overtaken is not
   * offered: that write was answered before this reader came, and the flight may carry the older value.
   */
  find<Outcome>(key: string, variant: string): Flight<Outcome> | undefined {
    const flight = this.newest?.isFor(key, variant) ? this.newest : this.other(key, variant);
    if (!flight || this.clock.now() >= flight.deadline) return undefined;
    return this.partition.overtaken(flight.ticket, key, flight.tags) ? undefined : (flight as Flight<Outcome>);
  }

  start<Outcome>(
    key: string,
    variant: string,
    ticket: Ticket,
    tags: readonly string[] | undefined,
    ms: number,
  ): Flight<Outcome> {
    const { newest, others } = this;
    if (newest) others.set(placeOf(newest.key, newest.variant), newest);
    // It takes the place of an earlier flight for good.
    if (others.size > 0) others.delete(placeOf(key, variant));
    const flight = new Flight<Outcome>(this, key, variant, ticket, tags, this.clock.now() + ms);
    this.newest = flight as Flight;
    return flight;
  }

  remove(flight: Flight): void {
    const { key, variant } = flight;
    if (this.newest === flight) this.newest = undefined;
    else if (this.other(key, variant) === flight) this.others.delete(placeOf(key, variant));
  }

  /** Later readers join none of the present flights. */
  forget(): void {
    this.newest = undefined;
    this.others.clear();
  }

  private other(key: string, variant: string): Flight | undefined {
    return this.others.size > 0 ? this.others.get(placeOf(key, variant)) : undefined;
  }
}
