import type { Clock } from '../../support/clock.js';
import { type MaybePromise, noop } from '../../support/maybe.js';
import type {
  Change,
  Committed,
  Entry,
  Expected,
  KeyPage,
  Lease,
  Partition,
  SetOutcome,
  Ticket,
  Usage,
} from '../contract.js';
import type { RetentionPolicy } from '../slot.js';
import { Catalog } from './catalog.js';
import { bare, Commits, describeEntry } from './commits.js';
import { Keyspace } from './connection/batch.js';
import type { Link } from './connection/link.js';
import type { Report } from './connection/server.js';
import { encodeData, encodeMeta } from './format.js';
import { LoadLeases } from './load-leases.js';
import { Reads } from './reads.js';
import { Session, type SessionSettings } from './session.js';
import { Tier } from './tier.js';

export interface RedisSettings extends SessionSettings {
  readonly prefix: string;
  readonly maxLag: number;
  readonly writeTimeout: number;
  readonly retention: RetentionPolicy;
  readonly keepsCopies: boolean;
}

/** The store contract on Redis, behind this process's memory tier. */
export class RedisPartition implements Partition {
  private readonly tier: Tier;
  private readonly session: Session;
  private readonly link: Link;
  private readonly leases: LoadLeases;
  private readonly reads: Reads;
  private readonly commits: Commits;
  private readonly catalog: Catalog;

  constructor(
    cacheName: string,
    private readonly clock: Clock,
    private readonly settings: RedisSettings,
    report: Report,
  ) {
    const keyspace = new Keyspace(settings.prefix, cacheName);
    this.tier = new Tier(settings.retention, settings.keepsCopies, clock);
    this.session = new Session(cacheName, keyspace, this.tier, clock, settings, report);
    this.link = this.session.link;
    this.leases = new LoadLeases(this.link, keyspace.owner, clock);
    this.reads = new Reads(this.link, this.tier, this.leases);
    this.commits = new Commits(this.session, this.tier, settings.writeTimeout);
    this.catalog = new Catalog(this.link, clock);
    this.session.onReply = this.reads.forgetReplies;
  }

  prefetch(expected: Expected, now: number): void {
    this.reads.prefetch(expected, now, this.isCurrent());
  }

  ticket(forWrite: boolean): MaybePromise<Ticket> {
    return !forWrite && this.isCurrent() ? this.tier.ticket : this.link.sync().then(this.presentTicket);
  }

  ticketAt(moment: number, hasWaited: boolean): Ticket | undefined {
    return this.tier.ticketAt(moment, hasWaited);
  }

  overtaken(ticket: Ticket, key: string, tags: readonly string[] | undefined): boolean {
    return this.tier.overtaken(ticket, key, tags);
  }

  get(key: string, variant: string, now: number, peek: boolean): MaybePromise<Entry | undefined> {
    return this.tier.get(key, variant, now, peek) ?? this.reads.get(key, variant, now, peek);
  }

  set(ticket: Ticket, key: string, variant: string, entry: Entry, now: number): Promise<SetOutcome> {
    const data = encodeData(entry);
    this.catalog.noteStored(1);
    return this.link.run(
      (batch) => ({
        op: 'set',
        ...describeEntry(batch, key, variant, entry, data),
        ...this.leases.surrender(batch, key, variant),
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
    const { id, size } = encodeMeta(entry, []);
    const data = encodeData(entry);
    this.tier.amend(key, variant, entry, now);
    return this.link.run(
      (batch) => ({ op: 'amend', ...batch.variant(key, variant), id, size, data: batch.attach(data), now }),
      noop,
    );
  }

  async commit(change: Change, now: number): Promise<Committed> {
    const committed = await this.commits.commit(change, now);
    // The copy that the caller went by may be one that a load elsewhere has replaced.
    if (change.expect && !committed.applied) this.tier.forget(change.expect.key, change.expect.variant ?? '');
    if (change.clear) this.catalog.sweepAll();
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

  beginClosing(): void {
    this.commits.sender.beginClosing();
  }

  async close(): Promise<void> {
    this.leases.close();
    this.catalog.close();
    await this.commits.sender.drained();
    this.session.close();
    await this.link.drained();
  }

  private readonly presentTicket = (): Ticket => this.tier.ticket;

  /** Whether a read may go by the tier as it is. */
  private isCurrent(): boolean {
    const { session, settings } = this;
    const lease = session.lease?.use() ?? 'none';
    if (lease === 'due') session.catchUp();
    if (lease !== 'none') return true;
    if (settings.maxLag === 0) return false;
    const lag = this.clock.now() - session.caughtUpAt;
    return lag >= 0 && lag < settings.maxLag;
  }
}
