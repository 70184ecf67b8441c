import type { Clock } from '../../support/clock.js';
import { type MaybePromise, noop } from '../../support/maybe.js';
import { placeOf } from '../../support/place.js';
import type { Change, Committed, Entry, KeyPage, Lease, Partition, SetOutcome, Ticket, Usage } from '../contract.js';
import type { Keeper } from '../slot.js';
import { type Batch, Keyspace } from './batch.js';
import { Catalog } from './catalog.js';
import type { Evaluate } from './client.js';
import { decodeEntry, encodeData, encodeMeta, encodeName, type StoredMeta } from './format.js';
import { Leases } from './leases.js';
import { Link } from './link.js';
import { Tier } from './tier.js';

export interface RedisSettings {
  readonly prefix: string;
  readonly evaluate: Evaluate;
  readonly maxLag: number;
  readonly timeout: number;
  readonly keeper: Keeper;
  readonly keepsCopies: boolean;
}

type Got = false | { readonly meta: StoredMeta; readonly left: number; readonly data: number };

interface QueuedGet {
  /** The time of its latest reader, who must not get an entry that has ended since the first asked. */
  now: number;
  readonly entry: Promise<Entry | undefined>;
}

const bare = ({ epoch, position }: Ticket): Ticket => ({ epoch, position });

/** The store contract on Redis, behind this process's memory tier. */
export class RedisPartition implements Partition {
  private readonly tier: Tier;
  private readonly link: Link;
  private readonly leases: Leases;
  private readonly catalog: Catalog;
  /** Reads that have not left yet, so that one body crosses the network once. */
  private readonly queuedGets = new Map<string, QueuedGet>();
  private awaitingTickets = 0;

  constructor(
    cacheName: string,
    private readonly clock: Clock,
    private readonly settings: RedisSettings,
  ) {
    const keyspace = new Keyspace(settings.prefix, cacheName);
    this.tier = new Tier(settings.keeper, settings.keepsCopies, clock);
    this.link = new Link(keyspace, this.tier, clock, settings.evaluate, cacheName, settings.timeout);
    this.leases = new Leases(this.link, keyspace.owner, clock);
    this.catalog = new Catalog(this.link, clock);
  }

  ticket(forWrite: boolean): MaybePromise<Ticket> {
    const { maxLag } = this.settings;
    if (maxLag === 0 || forWrite) return this.link.sync();
    const lag = this.clock.now() - this.link.caughtUpAt;
    return lag >= 0 && lag < maxLag ? this.tier.ticket : this.link.sync();
  }

  ticketAt(moment: number, hasWaited: boolean): Ticket | undefined {
    return this.tier.ticketAt(moment, hasWaited);
  }

  overtaken(ticket: Ticket, key: string, tags: readonly string[] | undefined): boolean {
    return this.tier.overtaken(ticket, key, tags);
  }

  get(key: string, variant: string, now: number, peek: boolean): MaybePromise<Entry | undefined> {
    return this.tier.get(key, variant, now, peek) ?? this.fetch(key, variant, now, peek);
  }

  set(ticket: Ticket, key: string, variant: string, entry: Entry, now: number): Promise<SetOutcome> {
    const data = encodeData(entry);
    this.catalog.noteStored(1);
    return this.link.run(
      (batch) => ({
        op: 'set',
        ...describe(batch, key, variant, entry, data),
        ticket: bare(ticket),
        since: entry.since,
        now,
      }),
      (outcome: SetOutcome) => {
        if (outcome === 'stored') this.tier.keep(key, variant, entry, entry.expiresAt);
        return outcome;
      },
    );
  }

  amend(key: string, variant: string, entry: Entry, now: number): Promise<void> {
    const { id, size } = encodeMeta(entry);
    const data = encodeData(entry);
    this.tier.amend(key, variant, entry, now);
    return this.link.run(
      (batch) => ({ op: 'amend', ...batch.variant(key, variant), id, size, data: batch.attach(data), now }),
      noop,
    );
  }

  async commit(change: Change, now: number): Promise<Committed> {
    const { keys, tags, clear, puts, expect } = change;
    const data = puts.map((put) => encodeData(put.entry));
    // A client may send a command long after its caller gave up. With a ticket, such a put cannot undo a later write.
    const needsTicket = !change.ticket && (puts.length > 0 || expect !== undefined || this.awaitingTickets > 0);
    const ticket = needsTicket ? await this.ticketInTurn() : change.ticket;
    const build = (batch: Batch): object => ({
      op: 'commit',
      keys: keys.map((key) => batch.key(key)),
      tags: tags.map(encodeName),
      puts: puts.map(({ key, variant, entry, early }, index) => ({
        ...describe(batch, key, variant, entry, data[index]!),
        early,
      })),
      expect: expect && { ...batch.variant(expect.key, ''), id: expect.id?.toString() },
      ticket: ticket && bare(ticket),
      inOrder: needsTicket,
      clear,
      now,
    });
    const committed = await this.link.run(build, (outcome: Committed) => outcome);
    // The copy that the caller went by may be one that a load elsewhere has replaced.
    if (expect && !committed.applied) this.tier.forget(expect.key, '');
    if (clear) this.catalog.sweepAll();
    else this.catalog.noteStored(committed.stored);
    return committed;
  }

  lease(
    ticket: Ticket,
    key: string,
    variant: string,
    tags: readonly string[] | undefined,
    wait: number,
  ): Promise<Lease> {
    return this.leases.acquire(bare(ticket), key, variant, tags, wait);
  }

  usage(): Usage {
    return this.tier.usage();
  }

  list(cursor: string, search: string, limit: number, now: number): Promise<KeyPage> {
    return this.catalog.list(cursor, search, limit, now);
  }

  async close(): Promise<void> {
    this.leases.close();
    this.catalog.close();
    await this.link.drained();
  }

  /** Evictions called after a put wait with it, so that the two reach Redis in the order of their calls. */
  private async ticketInTurn(): Promise<Ticket> {
    this.awaitingTickets++;
    try {
      return await this.link.sync();
    } finally {
      this.awaitingTickets--;
    }
  }

  private fetch(key: string, variant: string, now: number, peek: boolean): Promise<Entry | undefined> {
    const id = `${peek} ${placeOf(key, variant)}`;
    const earlier = this.queuedGets.get(id);
    if (earlier) {
      earlier.now = Math.max(earlier.now, now);
      return earlier.entry;
    }
    const fetched = this.link.run(
      (batch) => {
        this.queuedGets.delete(id);
        return { op: 'get', ...batch.variant(key, variant), now: queued.now, peek };
      },
      (got: Got, { data, sentAt }) => {
        if (!got) return undefined;
        const entry = decodeEntry(got.meta, data[got.data]!);
        if (entry) this.tier.keep(key, variant, entry, sentAt + got.left);
        else
          this.link
            .run((batch) => ({ op: 'amend', ...batch.variant(key, variant), id: got.meta.id, now }), noop)
            .catch(noop);
        return entry;
      },
    );
    const queued: QueuedGet = { now, entry: fetched };
    this.queuedGets.set(id, queued);
    fetched.catch(() => this.queuedGets.delete(id));
    return fetched;
  }
}

function describe(batch: Batch, key: string, variant: string, entry: Entry, data: Buffer): object {
  return { ...batch.variant(key, variant), meta: encodeMeta(entry), data: batch.attach(data) };
}
