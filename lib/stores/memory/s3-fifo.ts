import { History } from '../history.js';
import type { RetentionPolicy, Slot } from '../slot.js';
import { Ghosts } from './ghosts.js';

const SMALL_SHARE = 0.1;
const MAX_HITS = 3;

class Queue {
  oldest: Slot | undefined;
  private newest: Slot | undefined;
  count = 0;
  bytes = 0;

  push(slot: Slot): void {
    slot.older = this.newest;
    if (this.newest) this.newest.newer = slot;
    else this.oldest = slot;
    this.newest = slot;
    this.count++;
    this.bytes += slot.bytes;
  }

  remove(slot: Slot): void {
    if (slot.older) slot.older.newer = slot.newer;
    else this.oldest = slot.newer;
    if (slot.newer) slot.newer.older = slot.older;
    else this.newest = slot.older;
    slot.older = undefined;
    slot.newer = undefined;
    this.count--;
    this.bytes -= slot.bytes;
  }
}

/**
 * S3-FIFO. New slots wait in a small queue and reach the main one only if they are read there, or come back soon
 * after being dropped. So a scan of one-time keys cannot push out the hot ones, and a hit moves nothing.
 */
export class S3Fifo implements RetentionPolicy {
  readonly history: History;
  private readonly small = new Queue();
  private readonly main = new Queue();
  private readonly ghosts = new Ghosts();

  constructor(
    readonly maxBytes: number,
    private readonly maxEntries: number,
  ) {
    this.history = new History(maxBytes);
  }

  trim(now: number): void {
    this.makeRoom(0, 0, now);
  }

  admit(slot: Slot, now: number): boolean {
    slot.inMain = this.ghosts.take(slot, this.count);
    this.makeRoom(slot.bytes, 1, now);
    this.queueOf(slot).push(slot);
    return true;
  }

  update(slot: Slot, growth: number, now: number): void {
    this.queueOf(slot).bytes += growth;
    this.makeRoom(0, 0, now);
  }

  touch(slot: Slot): boolean {
    if (slot.hits < MAX_HITS) slot.hits++;
    return true;
  }

  release(slot: Slot): void {
    this.queueOf(slot).remove(slot);
  }

  private get count(): number {
    return this.small.count + this.main.count;
  }

  private queueOf(slot: Slot): Queue {
    return slot.inMain ? this.main : this.small;
  }

  private makeRoom(bytes: number, entries: number, now: number): void {
    const { small, main, history, maxBytes, maxEntries } = this;
    while (small.bytes + main.bytes + history.bytes + bytes > maxBytes || this.count + entries > maxEntries) {
      const smallIsFull = small.bytes >= maxBytes * SMALL_SHARE || small.count >= maxEntries * SMALL_SHARE;
      const slot = smallIsFull ? small.oldest : (main.oldest ?? small.oldest);
      if (!slot) {
        history.age();
      } else if (now >= slot.endsAt) {
        slot.owner.drop(slot, 'expired');
      } else if (slot.hits > 0) {
        this.release(slot);
        slot.hits = slot.inMain ? slot.hits - 1 : 0;
        slot.inMain = true;
        main.push(slot);
      } else {
        if (!slot.inMain) this.ghosts.add(slot, this.count);
        slot.owner.drop(slot, 'size');
      }
    }
  }
}
