import type { Slot } from '../slot.js';

/**
 * Remembers which slots were dropped lately, as hashes in a table of fixed cells. A collision forgets one or
 * mistakes one for another, which changes only the queue that a new entry starts in.
 */
export class Ghosts {
  /** Pairs of a hash and the count of drops when it was added. */
  private cells = new Int32Array(0);
  private drops = 0;

  add(slot: Slot, capacity: number): void {
    if (this.cells.length < capacity * 4) this.cells = new Int32Array(2 ** Math.ceil(Math.log2(capacity * 4)));
    const hash = hashOf(slot);
    const cell = hash & (this.cells.length - 2);
    this.cells[cell] = hash;
    this.drops = (this.drops + 1) | 0;
    this.cells[cell + 1] = this.drops;
  }

  /** Whether the slot was among the last `capacity` dropped. */
  take(slot: Slot, capacity: number): boolean {
    if (this.cells.length === 0) return false;
    const hash = hashOf(slot);
    const cell = hash & (this.cells.length - 2);
    if (this.cells[cell] !== hash) return false;
    this.cells[cell] = 0;
    return (this.drops - this.cells[cell + 1]!) >>> 0 < capacity;
  }
}

function hashOf({ key, variant }: Slot): number {
  const hash = mix(mix(0x811c9dc5, key), variant);
  return hash ^ (hash >>> 15);
}

function mix(hash: number, text: string): number {
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x9e3779b1);
  return hash;
}
