export { createCache, createCacheManager } from './create.js';
export { crudRoutes, type CrudOptions } from './controller/crud-routes.js';
export {
  type Controller,
  type ControllerRoute,
  defineController,
  type HandlerContext,
} from './controller/controller.js';
export {
  type CachedRepository,
  cachedRepository,
  type CachedRepositoryOptions,
} from './functions/cached-repository.js';
export { Cacheable, CacheEvict, type CacheEvictOptions, CachePut } from './functions/decorators.js';
export { memoryStore, type MemoryStoreOptions } from './stores/memory/index.js';

export type { CacheEvents, ChannelMessage } from './cache/monitoring/events.js';
export type { CacheStats, ReadStats } from './cache/monitoring/stats.js';
export type {
  Cache,
  CacheManager,
  CacheOptions,
  CallContext,
  Codec,
  EntryOptions,
  LifetimeOptions,
  ManagerOptions,
  Schedule,
  ScheduleOptions,
  SingleCacheOptions,
  WrapOptions,
  Wrapped,
} from './cache/options/types.js';
export type { CachePutOptions } from './functions/operations.js';
export type { Repository } from './functions/repository.js';
export type { CacheableOptions, EvictOptions, PutOptions, RouteCacheOptions } from './http/declarations/options.js';
export type { RouteContext } from './http/request/context.js';
export type { InspectorOptions } from './inspector/inspector.js';
export type { Key } from './keys/key.js';
export type { Change, Entry, Partition, Store, Ticket } from './stores/contract.js';
export type { Clock } from './support/clock.js';
export type { Duration } from './support/duration.js';
export type { ErrorCode, KeepfreshError } from './support/errors.js';
export type { Reason } from './support/result.js';
export type { MismatchEvent } from './verify/mismatch.js';
export type { ClassesOption } from './support/classes.js';
