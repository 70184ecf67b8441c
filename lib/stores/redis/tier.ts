import { type Clock, monotonicNow } from '../../support/clock.js';
import { type Entry, KEY_TAG, type Ticket, type Usage } from '../contract.js';
import { LocalPartition } from '../local-partition.js';
import type { RetentionPolicy } from '../slot.js';
import { Timeline } from '../timeline.js';
import { ServerClock } from './connection/server-clock.js';
import { decodeName, listOf } from './format.js';

/** A position in Redis's log, with the place in the tier's own history that stands for it. */
export interface SharedTicket extends Ticket {
  readonly local: Ticket;
}

/**
 * The log since the caller's position, or `reset` if all must go. It has `k` or `t` and a name for each key or tag, and
 * `@` with the position and time of each change, unless an earlier release made that.
 */
export interface News extends Ticket {
  readonly reset?: boolean;
  readonly names?: readonly string[];
  /** Redis's clock, in microseconds. */
  readonly time: string;
}

const WRAPPER_BYTES = 160;

/** This process's copies of entries, and its knowledge of the log. */
export class Tier {
  ticket: SharedTicket;
  /** A new epoch, and a change by version 0.1, have no time of their own. The first dates them by the reply. */
  private readonly timeline = new Timeline<SharedTicket>();
  private readonly datedTimeline = new Timeline<SharedTicket>();
  private readonly serverClock = new ServerClock();
  private readonly local: LocalPartition;

  constructor(
    retention: RetentionPolicy,
    private readonly keepsCopies: boolean,
    private readonly clock: Clock,
  ) {
    this.local = new LocalPartition(retention);
    this.ticket = { epoch: '', position: 0, local: this.local.ticket() };
  }

  /** `sentAt` is when the call left, by the monotonic clock. */
  apply(news: News, sentAt: number): void {
    const { epoch, position, reset = false, names } = news;
    this.serverClock.learn(Number(news.time) / 1000, sentAt, monotonicNow());
    if (!reset && position === this.ticket.position) return;
    this.noteTimes(news);
    const named = (kind: string): string[] =>
      listOf(names).flatMap((name) => (name[0] === kind ? decodeName(name.slice(1)) : []));
    const keys = named('k');
    this.local.commit({ keys, tags: named('t'), clear: reset, puts: [] }, this.clock.now());
    for (const key of keys) this.local.forgetTagged(KEY_TAG + key);
    this.ticket = { epoch, position, local: this.local.ticket() };
  }

  /** Work that has not waited began just before its own call, which would date every such change after it. */
  ticketAt(moment: number, hasWaited: boolean): Ticket | undefined {
    return (hasWaited ? this.timeline : this.datedTimeline).before(moment);
  }

  overtaken(ticket: Ticket, key: string, tags: readonly string[] | undefined): boolean {
    const { local } = ticket as SharedTicket;
    const keyChanged = (tag: string): boolean =>
      tag.startsWith(KEY_TAG) && this.local.overtaken(local, tag.slice(KEY_TAG.length), []);
    return this.local.overtaken(local, key, tags) || (tags?.some(keyChanged) ?? false);
  }

  get(key: string, variant: string, now: number, peek: boolean): Entry | undefined {
    return this.local.get(key, variant, now, peek)?.value as Entry | undefined;
  }

  /**
   * Keeps an entry that is valid at the present position, at most `until` it expires in Redis. Past its `ttl` another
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

  private noteTimes({ epoch, position, names, reset }: News): void {
    const { timeline, serverClock } = this;
    let reached = this.ticket;
    // The first that this process sees of a history that has only just begun.
    if (reached.epoch === '' && position <= 1) reached = { ...reached, epoch };
    if (reached.epoch === epoch && position === 0) return;
    const stamps = listOf(names).filter((name) => name[0] === '@');
    for (const stamp of stamps) {
      const [at, time] = stamp.slice(1).split(' ').map(Number) as [number, number];
      for (const each of [timeline, this.datedTimeline]) each.note(reached, serverClock.latest(time / 1000));
      reached = { ...reached, position: at };
    }
    if (reset ? stamps.length === 0 : reached.position < position)
      timeline.note(reached, serverClock.latest(undefined));
  }
}
