import { setTimeout as sleep } from 'node:timers/promises';
import { after, type Clock, systemClock } from '../../support/clock.js';
import { noop } from '../../support/maybe.js';
import type { Lease, Ticket } from '../contract.js';
import { encodeName } from './format.js';
import type { Link } from './link.js';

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

/** Lets one process load a cold entry while the others wait. A lease saves work; the promise does not rest on it. */
export class Leases {
  private turns = 0;
  private readonly held = new Set<() => void>();

  constructor(
    private readonly link: Link,
    private readonly owner: string,
    private readonly clock: Clock,
  ) {}

  async acquire(
    ticket: Ticket,
    key: string,
    variant: string,
    tags: readonly string[] | undefined,
    wait: number,
  ): Promise<Lease> {
    const { owner, clock } = this;
    const token = `${owner} ${this.turns++}`;
    const facts = { op: 'lease', owner, token, ticket, tags: tags?.map(encodeName), ms: LEASE_MS };
    const deadline = clock.now() + Math.min(wait, LONGEST_MS);
    let awaited: string | undefined;
    for (let pause = FIRST_POLL_MS; ; pause = Math.min(pause * 2, LAST_POLL_MS)) {
      const { holder, present } = await this.link.run(
        (batch) => ({ ...facts, ...batch.variant(key, variant), lease: batch.lease(key, variant), now: clock.now() }),
        (attempt: Attempt) => attempt,
      );
      if (holder === undefined)
        return { reread: awaited !== undefined || present === true, release: this.hold(key, variant, token, wait) };
      // If the first holder stored nothing, the processes that waited load side by side, not one after another.
      if ((awaited ??= holder) !== holder || clock.now() >= deadline) return { reread: true, release: noop };
      await sleep(pause);
    }
  }

  close(): void {
    for (const release of this.held) release();
  }

  /** Renews the lease until it is released, or the load has taken longer than anyone would `wait`. */
  private hold(key: string, variant: string, token: string, wait: number): () => void {
    const deadline = performance.now() + Math.min(wait, LONGEST_MS);
    const renew = (ms: number): void => {
      this.link.run((batch) => ({ op: 'renew', lease: batch.lease(key, variant), token, ms }), noop).catch(noop);
    };
    const release = (): void => {
      cancel();
      if (this.held.delete(release)) renew(0);
    };
    const plan = (): (() => void) =>
      after(systemClock, LEASE_MS / 4, () => {
        if (performance.now() >= deadline) return release();
        renew(LEASE_MS);
        cancel = plan();
      });
    let cancel = plan();
    this.held.add(release);
    return release;
  }
}
