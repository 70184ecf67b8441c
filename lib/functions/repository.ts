import type { MaybePromise } from '../support/maybe.js';

export type Id = string | number | bigint;

/** The tag of a repository's list, which every write evicts. */
export const LIST_TAG = 'list';

/** What `crudRoutes` and `cachedRepository` need of a data source. Records have an `id`, or the field that the option `id` names. */
export interface Repository<T, RecordId = Id, Input = T> {
  findAll(): MaybePromise<readonly T[]>;
  findById(id: RecordId): MaybePromise<T | null | undefined>;
  /** Creates or updates a record, and returns it with its id. */
  save(record: Input): MaybePromise<T>;
  deleteById(id: RecordId): unknown;
  findByIds?(ids: RecordId[]): MaybePromise<readonly T[]>;
  saveAll?(records: Input[]): MaybePromise<readonly T[]>;
}
