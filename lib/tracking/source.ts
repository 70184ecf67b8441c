import type { Entry, Partition, Store, Ticket } from '../stores/contract.js';
import type { Clock } from '../support/clock.js';
import type { MaybePromise } from '../support/maybe.js';
import type { StoreResult } from '../support/result.js';

/** When work began by the monotonic clock, and whether it has waited for anything on its way to the cache. */
export interface StartTime {
  readonly moment: number;
  readonly hasWaited: boolean;
}

/** What tracking needs of a cache. */
export interface Source {
  readonly name: string;
  readonly clock: Clock;
  readonly partition: Partition;
  readonly store: Store;
  /** Whether the caller is inside `manager.transaction()`. */
  readonly isInTransaction: boolean;
  ticket(forWrite?: boolean): MaybePromise<Ticket | undefined>;
  backdate(ticket: Ticket, startTime: StartTime): Ticket;
  /** The entry as it stands in the store, whether or not what it depends on has changed. */
  getUnchecked(key: string, variant: string, now: number, peek?: boolean): MaybePromise<Entry | undefined>;
  /** Whether the caller's open transaction has put or evicted this key, or one of these tags. */
  isTouched(key: string, tags: readonly string[]): boolean;
  storeIfUnchanged(ticket: Ticket, key: string, variant: string, entry: Entry): MaybePromise<StoreResult>;
}

/** A place in the history of one partition, which another's positions cannot be taken for. */
export interface Position {
  readonly history: string;
  readonly position: number;
}

/** A cached value that an entry was made from. Part of the stored format. */
export type ValueDependency = { readonly cache: string; readonly key: string } & (
  | { readonly id: number }
  /** It had no entry, and a marker in this variant stands for it. `basis` is that of its load. */
  | { readonly variant: string; readonly at: Position; readonly basis: Dependencies | undefined }
);

/** What a tracked entry depends on. It stands in the entry's value, as `basis`. */
export interface Dependencies {
  readonly names: readonly string[];
  /** The keys of its markers. Absent if version 0.2 has stored it, for which they are the names. */
  readonly markers?: readonly string[];
  /** From before the load began. */
  readonly at: Position;
  readonly values: readonly ValueDependency[];
}

export function dependenciesOf({ value }: Entry): Dependencies | undefined {
  return (value as { basis?: Dependencies }).basis;
}
