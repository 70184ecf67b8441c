import type { Clock } from '../support/clock.js';
import type { KeepfreshError } from '../support/errors.js';
import type { MaybePromise } from '../support/maybe.js';

/** A place in a cache's history of evictions and puts. Positions of different epochs cannot be compared. */
export interface Ticket {
  readonly epoch: string;
  readonly position: number;
}

/** Starts a tag that stands for the key which follows it. In Redis, an entry with one is invalidated when that key changes. */
export const KEY_TAG = '\0k';

/** One variant of one key. Times are readings of the manager's clock. Nobody changes an entry once it is made. */
export interface Entry {
  /** Tells this entry from others that stood in the same place. */
  readonly id: number;
  /** Opaque to the store, and safe for `v8.serialize` unless the cache has `copy: false`. */
  readonly value: unknown;
  /** An estimate of the bytes that `value` retains. */
  readonly size: number;
  readonly tags: readonly string[];
  /** The position from which a tag eviction makes the value outdated. */
  readonly since: number;
  readonly storedAt: number;
  readonly freshUntil: number;
  /** From this time on the store no longer returns the entry. */
  readonly expiresAt: number;
  /** The entry also expires after this many milliseconds without a read. 0 is no limit. */
  readonly tti: number;
}

export interface Put {
  readonly key: string;
  readonly variant: string;
  readonly entry: Entry;
  /** The change's own tag evictions came after this put, so they count against it. */
  readonly early?: boolean;
}

/** Evictions, then puts, as one atomic step of the history. */
export interface Change {
  readonly keys: readonly string[];
  readonly tags: readonly string[];
  readonly clear: boolean;
  readonly puts: readonly Put[];
  /** Taken before the write began. Absent when the write begins with this call. */
  readonly ticket?: Ticket | undefined;
  /**
   * Do nothing unless the key is unchanged since `ticket` and its plain value is the entry `id` (or absent). A cache with
   * a `version` names the variant in which its plain values stand.
   */
  readonly expect?: { readonly key: string; readonly id: number | undefined; readonly variant?: string } | undefined;
}

export interface Committed {
  /** False when `expect` did not hold. */
  readonly applied: boolean;
  /** How many of the change's `keys` held a live entry. */
  readonly removed: number;
  /** How many of the change's `puts` were stored. The keys of the others were evicted. */
  readonly stored: number;
}

export type SetOutcome = 'stored' | 'overtaken' | 'too-large' | 'too-many-variants' | 'store-full';

export interface Lease {
  /** True when another process may have stored the entry meanwhile. */
  readonly reread: boolean;
  release(): void;
}

export interface Usage {
  readonly entries: number;
  readonly bytes: number;
  /** Entries that the store itself has dropped, to stay in its bound or because they had expired. */
  readonly dropped: { readonly size: number; readonly expired: number };
}

export interface KeyInfo {
  readonly key: string;
  readonly variants: number;
  readonly tags: readonly string[];
  readonly size: number;
  readonly expiresAt: number;
}

export interface KeyPage {
  readonly keys: readonly KeyInfo[];
  /** The cursor of the next page; absent on the last. */
  readonly next?: string | undefined;
}

export interface Expected {
  readonly key: string;
  readonly variant: string;
  /** Other variants that the reader may look at. */
  beside(): readonly string[];
  /** Whether it will ask for a lease if the entry is absent. */
  readonly loads: boolean;
}

/** The part of a store that belongs to one cache. Any method but `ticketAt` and `overtaken` may return a promise or fail. */
export interface Partition {
  /** Before `ticket`: says what the reader will ask for, so that a remote store can get both in one trip. It must not fail. */
  prefetch?(expected: Expected, now: number): void;
  /**
   * The present position. Every read starts here: afterwards `get` and `overtaken` reflect each change that was
   * committed before this call. A store that is allowed to lag may do so unless `forWrite`.
   */
  ticket(forWrite: boolean): MaybePromise<Ticket>;
  /**
   * After `ticket`: a ticket from before each change that may have been committed at or after `moment`, which is a
   * reading of `performance.now()`. Absent if there is no such change. `hasWaited` is false if the
   * caller got to the cache in that turn of the event loop. Without this method, a route's load begins at the cache.
   */
  ticketAt?(moment: number, hasWaited: boolean): Ticket | undefined;
  /** Whether a change since `ticket` met the key, the cache or the tags (any tag, if unknown). True if unsure. */
  overtaken(ticket: Ticket, key: string, tags: readonly string[] | undefined): boolean;
  /** The plain value has the variant `''`. A `peek` does not count as a read. */
  get(key: string, variant: string, now: number, peek: boolean): MaybePromise<Entry | undefined>;
  /** Stores a load, atomically unless its key or cache changed since `ticket` or a tag since `entry.since`. */
  set(ticket: Ticket, key: string, variant: string, entry: Entry, now: number): MaybePromise<SetOutcome>;
  /** Replaces the value and size of the entry with the same `id`, if it is still there. */
  amend(key: string, variant: string, entry: Entry, now: number): MaybePromise<void>;
  /**
   * A put removes all variants of its key, and is stored unless it was overtaken before this change. Its `since`
   * becomes this change's position, or the ticket's if it is `early` or any tag was evicted in between.
   */
  commit(change: Change, now: number): MaybePromise<Committed>;
  /** For stores that processes share: waits, at most `wait` ms, while another process loads this entry. */
  lease?(
    ticket: Ticket,
    key: string,
    variant: string,
    tags: readonly string[] | undefined,
    wait: number,
  ): Promise<Lease>;
  usage(): MaybePromise<Usage>;
  /** About `limit` live keys that contain `search` in their name or a tag. The first cursor is `''`. */
  list(cursor: string, search: string, limit: number, now: number): MaybePromise<KeyPage>;
  /** The manager is closing, and the commits that follow are its last. */
  beginClosing?(): void;
  close?(): MaybePromise<void>;
}

export interface Store {
  /** True when values leave the process, so that references cannot be kept. */
  readonly serializes?: boolean;
  /** True when no other process can see it. */
  readonly inProcess?: boolean;
  /** `report` takes what the user should know of the store's set-up. */
  open(cacheName: string, clock: Clock, report?: (error: KeepfreshError) => void): Partition;
}
