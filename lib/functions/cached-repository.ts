import { coreOf } from '../cache/core/core.js';
import type { Cache } from '../cache/options/types.js';
import { type Duration, parseDuration } from '../support/duration.js';
import { badOption, checkNames, hasMethods, oneOf, parseCount } from '../support/options.js';
import { IdField } from './id-field.js';
import { RepositoryCache } from './repository-cache.js';
import type { Repository } from './repository.js';
import { WriteBehind } from './write-behind.js';

export interface CachedRepositoryOptions {
  /** The field that holds a record's id. Default: `'id'`. */
  id?: string;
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

/**
 * Wraps a repository so that its reads are cached and its writes keep the cache current. Give each repository its own cache.
 *
 * @example
 * const persons = cachedRepository(repository, manager.cache('persons'));
 * await persons.save(person);
 * await persons.findById(person.id); // a hit
 */
export function cachedRepository<T, Id, Input, V>(
  repository: Repository<T, Id, Input>,
  cache: Cache<V>,
  options: CachedRepositoryOptions = {},
): CachedRepository<T, Id, Input> {
  const place = 'cachedRepository()';
  if (!hasMethods(repository, 'findById'))
    throw badOption(`the repository of ${place}`, repository, 'an object with findById');
  checkNames(options, ['id', 'writes', 'maxQueue', 'delay', 'attempts'], place);
  const writes = oneOf(options.writes, ['through', 'around', 'behind'], `writes of ${place}`);
  const settings = {
    maxSize: parseCount(options.maxQueue ?? 1000, `maxQueue of ${place}`),
    delay: parseDuration(options.delay ?? 50, `delay of ${place}`),
    attempts: parseCount(options.attempts ?? 10, `attempts of ${place}`),
  };
  const core = coreOf(cache, place);
  const idField = new IdField(options.id, place, core.classes);
  core.declarations.addName('the records of cachedRepository()', repository);
  const direct = new RepositoryCache(repository, core, idField, writes !== 'around');
  if (writes === 'behind') {
    const behind = new WriteBehind(direct, core, settings);
    return {
      findById: (id) => behind.findById(id),
      findByIds: (ids) => behind.findByIds(ids),
      findAll: () => behind.findAll(),
      save: (record) => behind.save(record),
      saveAll: (records) => Promise.all(records.map((record) => behind.save(record))),
      deleteById: (id) => behind.deleteById(id),
      flush: () => behind.queue.flush(),
      close: () => behind.queue.close(),
    };
  }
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
