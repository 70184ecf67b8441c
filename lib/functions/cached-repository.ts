import { type Core, coreOf } from '../cache/core.js';
import type { Cache } from '../cache/types.js';
import { pack, unpack } from '../cache/values.js';
import { tryKey } from '../keys/key.js';
import { type Duration, parseDuration } from '../support/duration.js';
import { badOption, checkNames, hasMethods, oneOf, parseCount } from '../support/options.js';
import { keyOfId, RepositoryCache } from './repository-cache.js';
import { idOf, type Repository } from './repository.js';
import { type QueueSettings, WriteQueue } from './write-queue.js';

export interface CachedRepositoryOptions {
  /** A save puts its record (`'through'`), evicts it (`'around'`), or is queued (`'behind'`). Default: `'through'`. */
  writes?: 'through' | 'around' | 'behind';
  /** For `'behind'`: how many ids may wait before callers do. Default: 1000. */
  maxQueue?: number;
  /** For `'behind'`: how long writes gather before they are sent. Default: `'50ms'`. */
  delay?: Duration;
  /** For `'behind'`: the failed rounds after which `flush()` and `close()` reject. Default: 10. */
  attempts?: number;
}

export interface CachedRepository<T, Id, Input = T> {
  findById(id: Id): Promise<T | null | undefined>;
  /** The records that exist, in the order asked. */
  findByIds(ids: readonly Id[]): Promise<T[]>;
  findAll(): Promise<T[]>;
  save(record: Input): Promise<T>;
  saveAll(records: readonly Input[]): Promise<T[]>;
  deleteById(id: Id): Promise<unknown>;
  /** Resolves when all queued writes have reached the repository. */
  flush(): Promise<void>;
  /** Flushes, and refuses to queue further writes. */
  close(): Promise<void>;
}

export function cachedRepository<T, Id, Input, V>(
  repository: Repository<T, Id, Input>,
  cache: Cache<V>,
  options: CachedRepositoryOptions = {},
): CachedRepository<T, Id, Input> {
  const place = 'cachedRepository()';
  if (!hasMethods(repository, 'findById'))
    throw badOption(`the repository of ${place}`, repository, 'an object with findById');
  checkNames(options, ['writes', 'maxQueue', 'delay', 'attempts'], place);
  const writes = oneOf(options.writes, ['through', 'around', 'behind'], `writes of ${place}`);
  const settings = {
    maxSize: parseCount(options.maxQueue ?? 1000, `maxQueue of ${place}`),
    delay: parseDuration(options.delay ?? 50, `delay of ${place}`),
    attempts: parseCount(options.attempts ?? 10, `attempts of ${place}`),
  };
  const core = coreOf(cache, place);
  core.declarations.addName('the records of cachedRepository()', repository);
  const direct = new RepositoryCache(repository, core, writes !== 'around');
  if (writes === 'behind') return writeBehind(direct, core, settings);
  return {
    findById: (id) => direct.findById(id),
    findByIds: async (ids) => [...(await direct.findByIds(ids)).values()],
    findAll: () => direct.findAll(),
    save: (record) => direct.save(record),
    saveAll: (records) => direct.saveAll(records),
    deleteById: (id) => direct.deleteById(id),
    flush: async () => undefined,
    close: async () => undefined,
  };
}

/** A queued save, which gives a copy of its record, or a queued delete, which gives `null`. */
interface Write<T, Id> {
  readonly id: Id;
  record(): T | null;
}

function writeBehind<T, Id, Input>(
  direct: RepositoryCache<T, Id, Input>,
  core: Core,
  settings: QueueSettings,
): CachedRepository<T, Id, Input> {
  const queue = new WriteQueue<Write<T, Id>>(core, settings, async (_key, write) => {
    const record = write.record();
    await (record === null ? direct.deleteById(write.id) : direct.save(record as unknown as Input));
  });
  core.shared.workers.add(queue);

  /** A transaction's writes must stand or fall with it, so they go straight to the source, after those queued. */
  async function mustWriteNow(key: string): Promise<boolean> {
    if (!core.shared.transactions.current()) return false;
    if (queue.pending.has(key)) await queue.flush();
    return true;
  }

  async function enqueue(key: string, write: Write<T, Id>): Promise<void> {
    await queue.add(key, write);
    await direct.evict([key], 'repository (queued write)');
  }

  async function save(record: Input): Promise<T> {
    const id = idOf(record) as Id;
    const key = tryKey([id]);
    // Only the source can give a new record its id.
    if (key === undefined || (core.shared.transactions.current() && (await mustWriteNow(key))))
      return direct.save(record);
    const packed = pack(core, record, true);
    const write = { id, record: () => (typeof packed === 'string' ? record : unpack(core, packed.stored)) as T };
    await enqueue(key, write);
    return write.record();
  }

  /** What was queued at any time during `read`: a write may reach the source, and leave the queue, meanwhile. */
  async function withQueued(read: () => Promise<Map<unknown, T>>): Promise<Map<unknown, T | null>> {
    const before = [...queue.pending];
    const records: Map<unknown, T | null> = await read();
    for (const [key, write] of [...before, ...queue.pending]) records.set(key, write.record());
    return records;
  }

  return {
    async findById(id) {
      const write = queue.pending.get(keyOfId(id));
      return write ? write.record() : direct.findById(id);
    },
    async findByIds(ids) {
      const records = await withQueued(() => direct.findByIds(ids.filter((id) => !queue.pending.has(keyOfId(id)))));
      return ids.flatMap((id) => records.get(keyOfId(id)) ?? []);
    },
    async findAll() {
      const byKey = (record: T, index: number): [unknown, T] => [tryKey([idOf(record)]) ?? index, record];
      const records = await withQueued(async () => new Map((await direct.findAll()).map(byKey)));
      return [...records.values()].filter((record) => record !== null);
    },
    save,
    saveAll: (records) => Promise.all(records.map(save)),
    async deleteById(id) {
      const key = keyOfId(id);
      if (core.shared.transactions.current() && (await mustWriteNow(key))) return direct.deleteById(id);
      return enqueue(key, { id, record: () => null });
    },
    flush: () => queue.flush(),
    close: () => queue.close(),
  };
}
