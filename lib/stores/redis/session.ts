import { after, type Clock, monotonicNow, systemClock } from '../../support/clock.js';
import { deferred, noop } from '../../support/maybe.js';
import { Acknowledgements } from './acknowledgements.js';
import type { Batch, Keyspace } from './connection/batch.js';
import { type Caller, Link } from './connection/link.js';
import type { Report, Server } from './connection/server.js';
import { RESUBSCRIBED } from './connection/subscriber.js';
import { listOf } from './format.js';
import { type LeaseNews, ReadLease } from './read-lease.js';
import type { News, Tier } from './tier.js';

export interface SessionSettings {
  readonly server: Server;
  readonly timeout: number;
  readonly readLease: number;
}

/** The first call of a lease holder waits at most this long for its subscription, so that writes can reach it. */
const SUBSCRIBE_MS = 100;
/** If each of the first calls begins a new epoch, this many are no accident. */
const MAX_BEGINNINGS = 5;
/** While Redis gave one of these, it has lost the evictions of other processes too. */
const REFUSAL = /MISCONF|NOREPLICAS|READONLY/;

const NO_SCRIPTS = /cjson|unknown command|NOPERM.*eval/i;

/** What goes with each of one cache's calls to Redis, and what each reply does to the tier and the leases. */
export class Session implements Caller {
  readonly link: Link;
  readonly lease: ReadLease | undefined;
  readonly acknowledgements: Acknowledgements;
  /** When the last call that got a reply was sent, by the manager's clock. */
  caughtUpAt = -Infinity;
  /** Runs before each reply is taken in. */
  onReply = noop;
  private readonly script: ReturnType<Server['scriptFor']>;
  private subscribing: Promise<void> | undefined;
  private wasRefused = false;
  /** Absent once a call has found the epoch of an earlier one. */
  private beginnings: number | undefined = 0;
  private isClosed = false;

  constructor(
    private readonly cacheName: string,
    private readonly keyspace: Keyspace,
    private readonly tier: Tier,
    private readonly clock: Clock,
    private readonly settings: SessionSettings,
    private readonly report: Report,
  ) {
    const { server, timeout, readLease } = settings;
    this.link = new Link(keyspace, this, cacheName, timeout);
    this.script = server.scriptFor(keyspace, report);
    this.lease = readLease > 0 ? new ReadLease(readLease, clock) : undefined;
    this.acknowledgements = new Acknowledgements(readLease, this.catchUp, () => this.listen());
  }

  /** Makes a call that nobody waits for. */
  readonly catchUp = (): void => void this.link.sync().catch(noop);

  prepare(): Promise<unknown> | undefined {
    if (!this.lease || this.isClosed || this.isListening) return undefined;
    const timeout = deferred();
    const cancel = after(systemClock, SUBSCRIBE_MS, timeout.resolve, true);
    return Promise.race([this.listen(), timeout.promise]).finally(cancel);
  }

  async call(batch: Batch, hasWrites: boolean): ReturnType<Caller['call']> {
    const { tier, lease, acknowledgements } = this;
    const [sentAt, leftAt] = [this.clock.now(), monotonicNow()];
    // Or other writers would wait for this process to acknowledge its own change.
    if (hasWrites) lease?.pause();
    const [asked, onReplied] = lease?.ask() ?? [{}, noop];
    const { epoch, position } = tier.ticket;
    const facts = { epoch, position, ...asked, longest: acknowledgements.longest || undefined, renew: this.wasRefused };
    const data = await this.script(batch, facts).catch((error: unknown) => {
      this.wasRefused ||= REFUSAL.test(String(error));
      if (NO_SCRIPTS.test(String(error))) this.neverHits('cannot run the script');
      throw error;
    });

    return (isLatest) => {
      const news = JSON.parse(String(data[0])) as News & { results: unknown[]; began: boolean; leases?: LeaseNews };
      if (news.epoch === tier.ticket.epoch && news.position < tier.ticket.position)
        throw new Error('replies came out of order');
      this.onReply();
      tier.apply(news, leftAt);
      this.caughtUpAt = sentAt;
      this.wasRefused = false;
      this.noteBeginning(news.began);
      if (isLatest) onReplied();
      acknowledgements.learn(news.epoch, news.leases);
      if (news.leases?.behind) this.acknowledge();
      return { results: listOf(news.results), reply: { data, sentAt } };
    };
  }

  onFailure(): void {
    this.settings.server.rediscover();
  }

  /** Returns the lease back, so that no write waits for a process that has gone. */
  close(): void {
    this.isClosed = true;
    this.lease?.leave();
    if (this.lease?.mayBeRecorded) this.catchUp();
    this.settings.server.subscriber.remove(this.keyspace.channel, this.hear);
  }

  private get isListening(): boolean {
    return this.settings.server.subscriber.has(this.keyspace.channel, this.hear);
  }

  /** Returns nothing if messages come already. */
  private listen(): Promise<void> | undefined {
    if (this.isClosed || this.isListening) return this.subscribing;
    this.subscribing = this.settings.server.subscriber.add(this.keyspace.channel, this.hear).then(() => {
      this.subscribing = undefined;
    });
    return this.subscribing;
  }

  private readonly hear = (message: string): void => {
    const [kind, epoch = '', position] = message.split(' ');
    const heard = { epoch, position: Number(position) };
    const { ticket } = this.tier;
    if (kind === 'acknowledged') this.acknowledgements.hear(heard);
    else if (kind === RESUBSCRIBED) this.acknowledge();
    // The message can be faster than the reply that grants a first lease.
    else if (ticket.epoch === '' || (ticket.epoch === epoch && ticket.position < heard.position)) this.acknowledge();
  };

  private acknowledge(): void {
    if (!this.lease?.mayBeRecorded) return;
    this.lease.pause();
    this.catchUp();
  }

  private noteBeginning(began: boolean): void {
    if (!began) this.beginnings = undefined;
    if (this.beginnings === undefined || ++this.beginnings < MAX_BEGINNINGS) return;
    this.neverHits('does not keep what the script writes');
  }

  private neverHits(why: string): void {
    const message = `cache "${this.cacheName}" can never hit: its Redis ${why}. Use a real Redis or Valkey. In tests, memoryStore() can take the place of a mock.`;
    this.settings.server.warn(this.report, 'KEEPFRESH_NEVER_HITS', message);
  }
}
