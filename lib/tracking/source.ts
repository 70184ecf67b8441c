import type { Entry, Partition, Store, Ticket } from '../stores/contract.js';
import type { Clock } from '../support/clock.js';
import type { MaybePromise } from '../support/maybe.js';

/** When work began by the monotonic clock, and whether it has waited for anything on its way to the cache. */
export interface Beginning {
  readonly moment: number;
  readonly hasWaited: boolean;
}

/** What tracking needs of a cache. */
export interface Source {
  readonly name: string;
  readonly clock: Clock;
  readonly partition: Partition;
  readonly store: Store;
  ticket(forWrite?: boolean): MaybePromise<Ticket | undefined>;
  backdate(ticket: Ticket, beginning: Beginning): Ticket;
  /** The entry as it stands in the store, whether or not what it depends on has changed. */
  getUnchecked(key: string, variant: string, now: number, peek?: boolean): MaybePromise<Entry | undefined>;
  /** Whether the caller's open transaction has put or evicted this key, or one of these tags. */
  isTouched(key: string, tags: readonly string[]): boolean;
  set(ticket: Ticket, key: string, variant: string, entry: Entry): MaybePromise<string | undefined>;
}

/** A place in the history of one partition, which another's positions cannot be taken for. */
export interface Position {
  readonly history: string;
  readonly position: number;
}

/** A cached value that an entry was made from. Part of the stored format, as `Basis` is. */
export type ValueBasis = { readonly cache: string; readonly key: string } & (
  | { readonly id: number }
  /** It had no entry, and a witness in this variant stands for it. `basis` is that of its load. */
  | { readonly variant: string; readonly at: Position; readonly basis: Basis | undefined }
);

/** What a tracked entry depends on. It stands in the entry's value, as `basis`. */
export interface Basis {
  readonly names: readonly string[];
  /** From before the load began. */
  readonly at: Position;
  readonly values: readonly ValueBasis[];
}

export function basisOf({ value }: Entry): Basis | undefined {
  return (value as { basis?: Basis }).basis;
}
