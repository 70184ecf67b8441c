import type { Entry } from './contract.js';
import type { History } from './history.js';

/** An entry in its place, with the bookkeeping of a store that lives in this process. */
export class Slot {
  bytes = 0;
  hits = 0;
  inMain = false;
  older: Slot | undefined = undefined;
  newer: Slot | undefined = undefined;
  /** Set for entries with a `tti`. */
  idleAt: number | undefined = undefined;

  constructor(
    readonly owner: SlotOwner,
    readonly key: string,
    readonly variant: string,
    public entry: Entry,
  ) {}

  get endsAt(): number {
    return this.idleAt === undefined ? this.entry.expiresAt : Math.min(this.idleAt, this.entry.expiresAt);
  }
}

export interface SlotOwner {
  drop(slot: Slot, cause?: 'size' | 'expired'): void;
}

/** Decides which slots stay. It gets rid of one by calling its owner's `drop`, which calls `release`. */
export interface RetentionPolicy {
  readonly maxBytes: number;
  readonly history: History;
  /** The history has grown. */
  trim?(now: number): void;
  /** Takes a new slot. False if there is no room. */
  admit(slot: Slot, now: number): boolean;
  /** The slot has a new entry, and `bytes` has grown by `growth`. */
  update(slot: Slot, growth: number, now: number): void;
  /** Notes a read. False if the policy has lost the slot. */
  touch(slot: Slot, now: number): boolean;
  release(slot: Slot): void;
}
