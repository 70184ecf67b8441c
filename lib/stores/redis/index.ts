import { parseDuration, type Duration } from '../../support/duration.js';
import { badOption, checkNames, optional } from '../../support/options.js';
import type { Store } from '../contract.js';
import { memoryKeeper, type MemoryStoreOptions } from '../memory/index.js';
import { connect, type RedisClient } from './client.js';
import { RedisPartition } from './partition.js';

export interface RedisStoreOptions {
  /** An ioredis or node-redis client, for one node or a Cluster. keepfresh neither opens nor closes it. */
  client: RedisClient;
  /** Starts every key, after the client's own `keyPrefix`. Default: `'keepfresh:'`. */
  prefix?: string;
  /** For how long after catching up a process may serve without asking Redis for news. Default: 0. */
  maxLag?: Duration;
  /** How long Redis may take to answer before requests go to the handler. Default: `'250ms'`. */
  timeout?: Duration;
  /** The bounds of the memory tier, or false for none. Default: `{ maxSize: '64mb' }`. */
  memory?: MemoryStoreOptions | boolean;
}

const PLACE = 'redisStore()';

/** A store that processes share, with a memory tier in each. */
export function redisStore(options: RedisStoreOptions): Store {
  checkNames(options, ['client', 'prefix', 'maxLag', 'timeout', 'memory'], PLACE);
  const { maxLag = 0, timeout = 250, memory = true } = options;
  const prefix = optional(options.prefix, 'string', `prefix of ${PLACE}`) ?? 'keepfresh:';
  if (prefix.includes('{}')) {
    throw badOption(`prefix of ${PLACE}`, prefix, 'one without "{}", which would spread a cache over Cluster slots');
  }
  const settings = {
    prefix,
    evaluate: connect(options.client),
    maxLag: maxLag === 0 ? 0 : parseDuration(maxLag, `maxLag of ${PLACE}`),
    timeout: parseDuration(timeout, `timeout of ${PLACE}`),
    keeper: memoryKeeper(typeof memory === 'boolean' ? {} : memory, `memory of ${PLACE}`),
    keepsCopies: memory !== false,
  };
  return { serializes: true, open: (cacheName, clock) => new RedisPartition(cacheName, clock, settings) };
}
