import { randomUUID } from 'node:crypto';
import type { KeyPage, Partition, Store, Ticket } from '../stores/contract.js';
import type { Clock } from '../support/clock.js';
import { noop, orElse } from '../support/maybe.js';

/** The name in a shared store of the instances that are writing. */
const WRITES = 'keepfresh:writes';
/** For how long an instance that has died still counts as writing. */
const MARK_MS = 60_000;

/** Tells the instances that share a store of each other's writes: each has an entry there while it has any under way. */
export class SharedWrites {
  private readonly partition: Partition;
  private readonly instance = randomUUID();
  private isWriting = false;
  /** When the entry was put, if it stands. */
  private markedAt: number | undefined;
  private sending: Promise<void> | undefined;

  constructor(
    store: Store,
    private readonly clock: Clock,
  ) {
    this.partition = store.open(WRITES, clock);
  }

  /** One change is on its way at a time, and only the latest state is sent after it. */
  announce(isWriting: boolean): Promise<void> | undefined {
    this.isWriting = isWriting;
    if (this.isBehind()) this.sending ??= this.send();
    return this.sending;
  }

  /** Returns a test of whether another instance has been writing at any time since this call. It is true if unsure. */
  async watch(): Promise<() => Promise<boolean>> {
    await this.sending;
    const before = await this.position();
    return async () => {
      const writers = await orElse<KeyPage | void>(() => this.partition.list('', '', 1, this.clock.now()), noop);
      return !writers || writers.keys.length > 0 || before === undefined || before !== (await this.position());
    };
  }

  async close(): Promise<void> {
    this.partition.beginClosing?.();
    await this.announce(false);
    await orElse(() => this.partition.close?.(), noop);
  }

  private isBehind(): boolean {
    if (this.markedAt === undefined) return this.isWriting;
    return !this.isWriting || this.clock.now() - this.markedAt > MARK_MS / 2;
  }

  private async send(): Promise<void> {
    while (this.isBehind()) {
      const { instance: key, isWriting } = this;
      const now = this.clock.now();
      this.markedAt = isWriting ? now : undefined;
      const times = { storedAt: now, freshUntil: now + MARK_MS, expiresAt: now + MARK_MS, tti: 0 };
      const put = { key, variant: '', entry: { id: 0, value: {}, size: 16, tags: [], since: 0, ...times } };
      const change = { keys: isWriting ? [] : [key], puts: isWriting ? [put] : [], tags: [], clear: false };
      // The caches on the store report its errors, and no check finishes while it is out of use.
      await orElse<unknown>(() => this.partition.commit(change, now), noop);
    }
    this.sending = undefined;
  }

  private async position(): Promise<string | undefined> {
    const ticket = await orElse<Ticket | void>(() => this.partition.ticket(true), noop);
    return ticket ? `${ticket.epoch} ${ticket.position}` : undefined;
  }
}
