import type { Core } from '../cache/core/core.js';
import { pack, unpack } from '../cache/values/values.js';
import { tryKey } from '../keys/key.js';
import { currentReads } from '../tracking/context.js';
import type { RepositoryCache } from './repository-cache.js';
import { type QueueSettings, WriteQueue } from './write-queue.js';

/** A queued save, which gives a copy of its record, or a queued delete, which gives `null`. */
interface Write<T, Id> {
  readonly id: Id;
  record(): T | null;
}

/** The same for ids that a database may take for one: by case, accents, spaces, dashes or the form of a number. */
function looseFormOf(id: string): string {
  const text = id.trim();
  const isNumber = Math.abs(Number(text)) <= Number.MAX_SAFE_INTEGER;
  if (isNumber) return String(Number(text));
  return text
    .normalize('NFKD')
    .replace(/[\p{M}{}-]|^[+0]+/gu, '')
    .toLowerCase();
}

/**
 * A repository whose writes wait in a queue, and show in its reads meanwhile. Only the source knows whether two
 * spellings are one id, so where they may be, the queued write is sent before anything else is done.
 */
export class WriteBehind<T, Id, Input> {
  readonly queue: WriteQueue<Write<T, Id>>;
  /** The key of the write in the queue, or waiting for it, by the loose form of its id. There is one at most. */
  private readonly keys = new Map<string, string>();
  private readonly forms = new Map<string, string>();

  constructor(
    private readonly direct: RepositoryCache<T, Id, Input>,
    private readonly core: Core,
    settings: QueueSettings,
  ) {
    const send = async (write: Write<T, Id>): Promise<void> => {
      const record = write.record();
      await (record === null ? direct.deleteById(write.id) : direct.save(record as unknown as Input));
    };
    this.queue = new WriteQueue(core, settings, send, (key) => {
      this.keys.delete(this.forms.get(key)!);
      this.forms.delete(key);
    });
    core.shared.workers.add(this.queue);
  }

  async findById(id: Id): Promise<T | null | undefined> {
    const write = this.queue.get(this.direct.keyOf(id));
    if (write) {
      // A queued record has no entry that a tracked load could depend on.
      currentReads()?.refuse('transaction');
      return write.record();
    }
    const sent = this.queue.sent;
    if (this.isQueuedOtherwise(id)) await this.queue.flush();
    const record = await this.direct.findById(id);
    return this.mayBeOutdated(id, record, sent) ? this.queue.flush().then(() => this.direct.findById(id)) : record;
  }

  async findByIds(ids: readonly Id[]): Promise<T[]> {
    const writes = new Map(ids.map((id) => [this.direct.keyOf(id), this.queue.get(this.direct.keyOf(id))]));
    const others = ids.filter((id) => !writes.get(this.direct.keyOf(id)));
    if (others.length < ids.length) currentReads()?.refuse('transaction');
    const sent = this.queue.sent;
    if (others.some((id) => this.isQueuedOtherwise(id))) await this.queue.flush();
    let records = await this.direct.findByIds(others);
    if (others.some((id) => this.mayBeOutdated(id, records.get(this.direct.keyOf(id)), sent))) {
      await this.queue.flush();
      records = await this.direct.findByIds(others);
    }
    return ids
      .map((id) => this.direct.keyOf(id))
      .flatMap((key) => (writes.get(key) ? writes.get(key)!.record() : records.get(key)) ?? []);
  }

  async findAll(): Promise<T[]> {
    // A write may reach the source, and leave the queue, while the list is read.
    let writes = this.queue.entries();
    let stored = await this.direct.findAll();
    const spellings = new Map(writes.map(([key, { id }]) => [this.formOf(id), key]));
    const isRespelled = (id: unknown): boolean =>
      (spellings.get(this.formOf(id)) ?? tryKey([id], this.core.classes)) !== tryKey([id], this.core.classes);
    if (writes.length > 0 && stored.some((record) => isRespelled(this.direct.id.of(record)))) {
      await this.queue.flush();
      [writes, stored] = [[], await this.direct.findAll()];
    }
    const records = new Map<unknown, T | null>(
      stored.map((record, index) => [this.direct.keyOfRecord(record) ?? index, record]),
    );
    for (const [key, write] of writes) records.set(key, write.record());
    return [...records.values()].filter((record) => record !== null);
  }

  async save(record: Input): Promise<T> {
    const id = this.direct.id.of(record) as Id;
    // Only the source can give a new record its id.
    if (tryKey([id], this.core.classes) === undefined) return this.direct.save(record);
    // A transaction's writes must stand or fall with it, so they go straight to the source.
    if (this.core.isInTransaction) return this.afterQueued(id, () => this.direct.save(record));
    const packed = pack(this.core, record, true);
    const write = { id, record: () => (packed.ok ? unpack(this.core, packed.stored) : record) as T };
    await this.enqueue(write);
    return write.record();
  }

  async deleteById(id: Id): Promise<unknown> {
    return this.core.isInTransaction
      ? this.afterQueued(id, () => this.direct.deleteById(id))
      : this.enqueue({ id, record: () => null });
  }

  private async afterQueued<R>(id: Id, write: () => Promise<R>): Promise<R> {
    if (this.keys.has(this.formOf(id))) await this.queue.flush();
    return write();
  }

  private async enqueue(write: Write<T, Id>): Promise<void> {
    const [key, form] = [this.direct.keyOf(write.id), this.formOf(write.id)];
    while (this.isQueuedOtherwise(write.id)) await this.queue.flush();
    const admitted = this.queue.add(key, write);
    this.keys.set(form, key);
    this.forms.set(key, form);
    await admitted;
    await this.direct.evict([key], 'repository (queued write)');
  }

  private formOf(id: unknown): string {
    return looseFormOf(this.direct.id.textOf(id));
  }

  /** Whether a write is queued under what may be another spelling of this id. */
  private isQueuedOtherwise(id: unknown): boolean {
    const key = this.keys.get(this.formOf(id));
    return key !== undefined && key !== this.direct.keyOf(id);
  }

  /** Whether the source gave a record under another id than the one asked, and a write for that one may be missing. */
  private mayBeOutdated(asked: Id, record: unknown, sentBefore: number): boolean {
    return (
      this.direct.id.isAlias(asked, record) &&
      (this.keys.has(this.formOf(this.direct.id.of(record))) || this.queue.sent !== sentBefore)
    );
  }
}
