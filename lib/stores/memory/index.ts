import { checkNames, parseCount, parseSize, type Size } from '../../support/options.js';
import type { Store } from '../contract.js';
import { localStore } from '../local-partition.js';
import { S3Fifo } from './s3-fifo.js';

export interface MemoryStoreOptions {
  /** The bound on entries and their indexes, shared by all caches on the store. Default: `'64mb'`. */
  maxSize?: Size;
  /** A bound on the number of entries. Default: none beside `maxSize`. */
  maxEntries?: number;
}

export function memoryRetention(options: MemoryStoreOptions, place: string): S3Fifo {
  checkNames(options, ['maxSize', 'maxEntries'], place);
  const { maxSize = '64mb', maxEntries } = options;
  return new S3Fifo(
    parseSize(maxSize, `maxSize of ${place}`),
    maxEntries === undefined ? Infinity : parseCount(maxEntries, `maxEntries of ${place}`),
  );
}

/**
 * Creates the default store, which keeps entries in this process and always has a size limit.
 *
 * @example
 * createCacheManager({ store: memoryStore({ maxSize: '128mb' }) });
 */
export function memoryStore(options: MemoryStoreOptions = {}): Store {
  return localStore(memoryRetention(options, 'memoryStore()'));
}
