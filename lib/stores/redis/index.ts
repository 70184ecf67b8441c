import { type Duration, parseDuration } from '../../support/duration.js';
import { noop } from '../../support/maybe.js';
import { badOption, checkNames, optional } from '../../support/options.js';
import type { Store } from '../contract.js';
import { memoryRetention, type MemoryStoreOptions } from '../memory/index.js';
import { driverFor, type RedisClient } from './connection/client.js';
import { Server } from './connection/server.js';
import { RedisPartition } from './partition.js';

export interface RedisStoreOptions {
  /** An ioredis or node-redis client, for one node or a Cluster. keepfresh neither opens nor closes it. */
  client: RedisClient;
  /** Starts every key, after the client's own `keyPrefix`. Default: `'keepfresh:'`. */
  prefix?: string;
  /** How long this process may miss other instances' writes. Above 0, the guarantee does not hold across instances. Default: 0. */
  maxLag?: Duration;
  /**
   * Serves hits from memory without a round trip, for this long between renewals. Writes wait for every process that has a
   * lease. Do not set it while any instance runs version 0.1. Default: none.
   */
  readLease?: Duration;
  /** How long Redis may take to reply before reads go to the handler. Default: `'250ms'`. */
  timeout?: Duration;
  /** How long a write tries to reach Redis before it responds anyway. Default: `'2s'`. */
  writeTimeout?: Duration;
  /** The bounds of the memory tier, or false for none. Default: `{ maxSize: '64mb' }`. */
  memory?: MemoryStoreOptions | boolean;
}

const PLACE = 'redisStore()';
/** A cache's history in Redis outlives its last use by this much at least. */
const MAX_READ_LEASE_MS = 300_000;

/**
 * Creates a store that several processes share. Each also keeps recently used entries in its own memory.
 *
 * @example
 * import { Redis } from 'ioredis';
 *
 * createCacheManager({ store: redisStore({ client: new Redis(), prefix: 'shop:' }) });
 */
export function redisStore(options: RedisStoreOptions): Store {
  checkNames(options, ['client', 'prefix', 'maxLag', 'readLease', 'timeout', 'writeTimeout', 'memory'], PLACE);
  const { maxLag = 0, readLease = 0, timeout = 250, writeTimeout = 2000, memory = true } = options;
  const prefix = optional(options.prefix, 'string', `prefix of ${PLACE}`) ?? 'keepfresh:';
  if (prefix.includes('{}')) {
    throw badOption(`prefix of ${PLACE}`, prefix, 'one without "{}", which would spread a cache over Cluster slots');
  }
  const settings = {
    prefix,
    server: new Server(driverFor(options.client)),
    readLease: readLease === 0 ? 0 : parseDuration(readLease, `readLease of ${PLACE}`),
    writeTimeout: parseDuration(writeTimeout, `writeTimeout of ${PLACE}`),
    maxLag: maxLag === 0 ? 0 : parseDuration(maxLag, `maxLag of ${PLACE}`),
    timeout: parseDuration(timeout, `timeout of ${PLACE}`),
    retention: memoryRetention(typeof memory === 'boolean' ? {} : memory, `memory of ${PLACE}`),
    keepsCopies: memory !== false,
  };
  if (settings.readLease > MAX_READ_LEASE_MS) {
    throw badOption(`readLease of ${PLACE}`, readLease, 'five minutes at most, as a write may have to wait that long');
  }
  return {
    serializes: true,
    open: (cacheName, clock, report = noop) => new RedisPartition(cacheName, clock, settings, report),
  };
}
