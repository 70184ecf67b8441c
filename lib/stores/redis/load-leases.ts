import { setImmediate } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { after, type Clock, monotonicNow, systemClock } from '../../support/clock.js';
import { noop } from '../../support/maybe.js';
import { placeOf } from '../../support/place.js';
import type { Lease, Ticket } from '../contract.js';
import type { Batch } from './connection/batch.js';
import type { Link } from './connection/link.js';

/** How long the lease of a dead process holds others up. A live one renews it. */
const LEASE_MS = 2000;
const LONGEST_MS = 60_000;
const FIRST_POLL_MS = 5;
const LAST_POLL_MS = 50;

interface Attempt {
  /** Set if another process has the lease. */
  readonly holder?: string;
  readonly present?: boolean;
}

interface Held {
  readonly key: string;
  readonly variant: string;
  readonly token: string;
  cancelRenewal?: () => void;
}

/** Lets one process load a cold entry while the others wait. A lease saves work; the guarantee does not depend on it. */
export class LoadLeases {
  private turns = 0;
  /** By place. One that came with a read is not renewed until a load takes it over. */
  private readonly held = new Map<string, Held>();

  constructor(
    private readonly link: Link,
    private readonly owner: string,
    private readonly clock: Clock,
  ) {}

  /** What an operation needs to take a lease. */
  request(batch: Batch, key: string, variant: string): { token: string; lease: number; ms: number } {
    return { token: `${this.owner} ${this.turns++}`, lease: batch.lease(key, variant), ms: LEASE_MS };
  }

  /** A read has taken the lease in case a load follows, which would be in this turn of the event loop. */
  granted(key: string, variant: string, token: string): void {
    const held: Held = { key, variant, token };
    this.held.set(placeOf(key, variant), held);
    setImmediate(() => held.cancelRenewal ?? this.release(held));
  }

  /** What the operation that stores a load needs to give its lease up, if there is one. */
  surrender(batch: Batch, key: string, variant: string): object | undefined {
    const held = this.held.get(placeOf(key, variant));
    return held?.cancelRenewal && this.forget(held)
      ? { token: held.token, lease: batch.lease(key, variant), ms: 0 }
      : undefined;
  }

  async acquire(
    ticket: Ticket,
    key: string,
    variant: string,
    tags: readonly string[] | undefined,
    wait: number,
  ): Promise<Lease> {
    const { owner, clock } = this;
    const granted = this.held.get(placeOf(key, variant));
    if (granted && !granted.cancelRenewal) return { reread: false, release: this.hold(granted, wait) };
    const token = `${owner} ${this.turns++}`;
    const facts = { op: 'lease', owner, token, ticket, ms: LEASE_MS };
    const deadline = clock.now() + Math.min(wait, LONGEST_MS);
    let awaited: string | undefined;
    for (let pause = FIRST_POLL_MS; ; pause = Math.min(pause * 2, LAST_POLL_MS)) {
      const { holder, present } = await this.link.run(
        (batch) => ({
          ...facts,
          ...batch.variant(key, variant),
          lease: batch.lease(key, variant),
          tags: tags && batch.tags(tags),
          now: clock.now(),
        }),
        (attempt: Attempt) => attempt,
      );
      if (holder === undefined)
        return { reread: awaited !== undefined || present === true, release: this.hold({ key, variant, token }, wait) };
      awaited ??= holder;
      // If the first holder stored nothing, the processes that waited load side by side, not one after another.
      if (awaited !== holder || clock.now() >= deadline) return { reread: true, release: noop };
      await sleep(pause);
    }
  }

  close(): void {
    for (const held of this.held.values()) this.release(held);
  }

  /** Renews the lease until it is released, or the load has taken longer than anyone would `wait`. */
  private hold(held: Held, wait: number): () => void {
    const deadline = monotonicNow() + Math.min(wait, LONGEST_MS);
    const place = placeOf(held.key, held.variant);
    const plan = (): void => {
      held.cancelRenewal = after(systemClock, LEASE_MS / 4, () => {
        if (monotonicNow() >= deadline) return this.release(held);
        this.renew(held, LEASE_MS);
        plan();
      });
    };
    this.held.get(place)?.cancelRenewal?.();
    this.held.set(place, held);
    plan();
    return () => this.release(held);
  }

  private release(held: Held): void {
    if (this.forget(held)) this.renew(held, 0);
  }

  private forget(held: Held): boolean {
    const place = placeOf(held.key, held.variant);
    held.cancelRenewal?.();
    return this.held.get(place) === held && this.held.delete(place);
  }

  private renew({ key, variant, token }: Held, ms: number): void {
    this.link.run((batch) => ({ op: 'renew', lease: batch.lease(key, variant), token, ms }), noop).catch(noop);
  }
}
