import type { Clock } from '../../support/clock.js';
import type { Entry, Ticket, Usage } from '../contract.js';
import { LocalPartition } from '../local-partition.js';
import type { Keeper } from '../slot.js';
import { decodeName, listOf } from './format.js';

/** A position in Redis's log, with the place in the tier's own history that stands for it. */
export interface SharedTicket extends Ticket {
  readonly local: Ticket;
}

/** The log since the caller's position: `k` or `t` and a name each, or `reset` if all must go. */
export interface News extends Ticket {
  readonly reset?: boolean;
  readonly names?: readonly string[];
}

const WRAPPER_BYTES = 160;

/** This process's copies of entries, and its knowledge of the log. */
export class Tier {
  ticket: SharedTicket;
  private readonly local: LocalPartition;

  constructor(
    keeper: Keeper,
    private readonly keepsCopies: boolean,
    private readonly clock: Clock,
  ) {
    this.local = new LocalPartition(keeper);
    this.ticket = { epoch: '', position: 0, local: this.local.ticket() };
  }

  apply({ epoch, position, reset = false, names }: News): void {
    if (!reset && position === this.ticket.position) return;
    const named = (kind: string): string[] =>
      listOf(names).flatMap((name) => (name[0] === kind ? decodeName(name.slice(1)) : []));
    this.local.commit({ keys: named('k'), tags: named('t'), clear: reset, puts: [] }, this.clock.now());
    this.ticket = { epoch, position, local: this.local.ticket() };
  }

  overtaken(ticket: Ticket, key: string, tags: readonly string[] | undefined): boolean {
    return this.local.overtaken((ticket as SharedTicket).local, key, tags);
  }

  get(key: string, variant: string, now: number, peek: boolean): Entry | undefined {
    return this.local.get(key, variant, now, peek)?.value as Entry | undefined;
  }

  /**
   * Keeps an entry that is valid at the present position, at most `until` it ends in Redis. Past its `ttl` another
   * process may have refreshed it, and with a `tti` Redis must hear of each read, so those are read from Redis.
   */
  keep(key: string, variant: string, entry: Entry, until: number): void {
    if (!this.keepsCopies) return;
    const now = this.clock.now();
    const expiresAt = Math.min(entry.freshUntil, until);
    if (entry.tti > 0 || expiresAt <= now) return this.local.forget(key, variant);
    const { local } = this.ticket;
    const size = entry.size + WRAPPER_BYTES;
    this.local.set(local, key, variant, { ...entry, value: entry, size, since: local.position, expiresAt }, now);
  }

  amend(key: string, variant: string, { id, value, size }: Entry, now: number): void {
    const held = this.get(key, variant, now, true);
    if (held?.id !== id) return;
    this.local.amend(key, variant, { ...held, value: { ...held, value, size }, size: size + WRAPPER_BYTES }, now);
  }

  forget(key: string, variant: string): void {
    this.local.forget(key, variant);
  }

  usage(): Usage {
    return this.local.usage();
  }
}
