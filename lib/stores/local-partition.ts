import { ownText, sizeOfText } from '../support/bytes.js';
import { MAX_VARIANTS } from '../support/limits.js';
import { ChangeLog } from './change-log.js';
import type {
  Change,
  Committed,
  Entry,
  KeyInfo,
  KeyPage,
  Partition,
  SetOutcome,
  Store,
  Ticket,
  Usage,
} from './contract.js';
import { describeKey } from './key-info.js';
import { SlotIndex } from './slot-index.js';
import { type RetentionPolicy, Slot, type SlotOwner } from './slot.js';

// Heap that a slot, its entry and its rows in the indexes take. The benchmark's memory rows check these.
const SLOT_OVERHEAD = 400;
const TAG_OVERHEAD = 96;
/** A search stops after this many keys, so that one page never holds up the process. */
const KEYS_PER_SEARCH = 50_000;

/** The contract for stores inside the process, where every step is synchronous and so atomic. */
export class LocalPartition implements Partition, SlotOwner {
  private readonly index = new SlotIndex();
  private readonly changeLog: ChangeLog;
  private readonly dropped = { size: 0, expired: 0 };
  private entries = 0;
  private bytes = 0;

  constructor(private readonly retention: RetentionPolicy) {
    this.changeLog = new ChangeLog(retention.history);
  }

  ticket(): Ticket {
    return this.changeLog.ticket;
  }

  ticketAt(moment: number): Ticket | undefined {
    return this.changeLog.timeline.before(moment);
  }

  overtaken({ position }: Ticket, key: string, tags: readonly string[] | undefined): boolean {
    return this.changeLog.keyChanged(key, position) || this.changeLog.tagsChanged(tags, position);
  }

  get(key: string, variant: string, now: number, peek: boolean): Entry | undefined {
    const slot = this.index.find(key, variant);
    if (slot === undefined) return undefined;
    if (now < slot.endsAt) {
      if (peek) return slot.entry;
      if (slot.idleAt !== undefined) slot.idleAt = now + slot.entry.tti;
      if (this.retention.touch(slot, now)) return slot.entry;
    }
    this.drop(slot, 'expired');
    return undefined;
  }

  set(ticket: Ticket, key: string, variant: string, entry: Entry, now: number): SetOutcome {
    const isOutdated =
      this.changeLog.keyChanged(key, ticket.position) || this.changeLog.tagsChanged(entry.tags, entry.since);
    return isOutdated ? 'overtaken' : this.place(key, variant, entry, now);
  }

  amend(key: string, variant: string, { id, value, size }: Entry, now: number): void {
    const entry = this.index.find(key, variant)?.entry;
    if (entry?.id === id) this.place(key, variant, { ...entry, value, size }, now);
  }

  commit({ keys, tags, clear, puts, ticket = this.changeLog.ticket, expect }: Change, now: number): Committed {
    if (
      expect &&
      (this.overtaken(ticket, expect.key, []) ||
        this.get(expect.key, expect.variant ?? '', now, true)?.id !== expect.id)
    ) {
      return { applied: false, removed: 0, stored: 0 };
    }
    const safe = puts.filter((put) => !this.overtaken(ticket, put.key, put.entry.tags));
    const contested = this.changeLog.tagsChanged(undefined, ticket.position);
    const position = this.changeLog.record([...keys, ...puts.map((put) => put.key)], tags, clear);

    let removed = 0;
    for (const key of keys) if (this.dropKey(key, now)) removed++;
    for (const put of puts) this.dropKey(put.key, now);
    for (const tag of tags) for (const slot of this.index.withTag(tag)) this.drop(slot);
    if (clear) for (const key of this.index.keys()) this.dropKey(key, now);

    this.retention.trim?.(now);

    let stored = 0;
    for (const { key, variant, entry, early } of safe) {
      const since = contested || early ? ticket.position : position;
      if (this.place(key, variant, { ...entry, since }, now) === 'stored') stored++;
    }
    return { applied: true, removed, stored };
  }

  usage(): Usage {
    return { entries: this.entries, bytes: this.bytes, dropped: { ...this.dropped } };
  }

  list(cursor: string, search: string, limit: number, now: number): KeyPage {
    const first = Number(cursor) || 0;
    const keys: KeyInfo[] = [];
    let seen = 0;
    for (const key of this.index.keys()) {
      if (seen++ < first) continue;
      if (keys.length === limit || seen - first > KEYS_PER_SEARCH) return { keys, next: String(seen - 1) };
      const live = [...this.index.withKey(key)].filter((slot) => now < slot.endsAt);
      const variants = live.map((slot) => ({ tags: slot.entry.tags, size: slot.bytes, expiresAt: slot.endsAt }));
      const info = describeKey(key, variants, search);
      if (info) keys.push(info);
    }
    return { keys };
  }

  /** Drops one entry without making that a change in the history. */
  forget(key: string, variant: string): void {
    const slot = this.index.find(key, variant);
    if (slot) this.drop(slot);
  }

  forgetTagged(tag: string): void {
    for (const slot of this.index.withTag(tag)) this.drop(slot);
  }

  drop(slot: Slot, cause?: 'size' | 'expired'): void {
    if (this.index.find(slot.key, slot.variant) !== slot) return;
    this.index.remove(slot);
    this.retention.release(slot);
    this.entries--;
    this.bytes -= slot.bytes;
    if (cause) this.dropped[cause]++;
  }

  private dropKey(key: string, now: number): boolean {
    let live = false;
    for (const slot of this.index.withKey(key)) {
      live ||= now < slot.endsAt;
      this.drop(slot);
    }
    return live;
  }

  private place(key: string, variant: string, entry: Entry, now: number): SetOutcome {
    let bytes = SLOT_OVERHEAD + sizeOfText(key) + sizeOfText(variant) + entry.size;
    for (const tag of entry.tags) bytes += TAG_OVERHEAD + sizeOfText(tag);
    const held = this.index.find(key, variant);
    if (bytes > this.retention.maxBytes) {
      if (held && held.entry.id !== entry.id) this.drop(held, 'size');
      return 'too-large';
    }
    if (!held && !this.hasRoomForVariant(key, now)) return 'too-many-variants';

    const slot = held ?? new Slot(this, ownText(key), ownText(variant), entry);
    const growth = bytes - slot.bytes;
    slot.bytes = bytes;
    slot.idleAt = entry.tti > 0 ? now + entry.tti : undefined;
    if (held) {
      this.index.untag(slot);
      slot.entry = entry;
      this.index.tag(slot);
      this.bytes += growth;
      this.retention.update(slot, growth, now);
      return 'stored';
    }
    if (!this.retention.admit(slot, now)) return 'store-full';
    this.index.add(slot);
    this.entries++;
    this.bytes += bytes;
    return 'stored';
  }

  private hasRoomForVariant(key: string, now: number): boolean {
    if (this.index.countVariants(key) < MAX_VARIANTS) return true;
    let looked = 0;
    for (const slot of this.index.withKey(key)) {
      if (now >= slot.endsAt) this.drop(slot, 'expired');
      else if (++looked === 16) break;
    }
    return this.index.countVariants(key) < MAX_VARIANTS;
  }
}

/** A store whose caches share one bound. Managers that name the same cache share its entries. */
export function localStore(retention: RetentionPolicy): Store {
  const partitions = new Map<string, LocalPartition>();
  return {
    inProcess: true,
    open(cacheName) {
      const partition = partitions.get(cacheName) ?? new LocalPartition(retention);
      partitions.set(cacheName, partition);
      return partition;
    },
  };
}
