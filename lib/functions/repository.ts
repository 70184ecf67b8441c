import type { MaybePromise } from '../support/maybe.js';

export type Id = string | number | bigint;

/** The tag of a repository's list, which every write evicts. */
export const LIST_TAG = 'list';

/** What `crudRoutes` and `cachedRepository` need of a data source. Records have an `id`. */
export interface Repository<T, RecordId = Id, Input = T> {
  findAll(): MaybePromise<readonly T[]>;
  findById(id: RecordId): MaybePromise<T | null | undefined>;
  /** Creates or updates a record, and returns it as stored. */
  save(record: Input): MaybePromise<T>;
  deleteById(id: RecordId): unknown;
  findByIds?(ids: RecordId[]): MaybePromise<readonly T[]>;
  saveAll?(records: Input[]): MaybePromise<readonly T[]>;
}

export function idOf(record: unknown): unknown {
  return (record as { id?: unknown } | null | undefined)?.id ?? undefined;
}

/** Whether `record` was found under another spelling of its id, such as `01`, which no write would evict. */
export function isAlias(asked: unknown, record: unknown): boolean {
  const id = idOf(record);
  return id !== undefined && String(id) !== String(asked);
}
