import { Slot } from './slot.js';

/** Finds slots by key and by tag. Most keys and tags have one slot, which then needs no collection of its own. */
export class SlotIndex {
  private readonly byKey = new Map<string, Slot | Map<string, Slot>>();
  private readonly byTag = new Map<string, Slot | Set<Slot>>();

  find(key: string, variant: string): Slot | undefined {
    const held = this.byKey.get(key);
    if (held instanceof Slot) return held.variant === variant ? held : undefined;
    return held?.get(variant);
  }

  /** Oldest first. */
  keys(): IterableIterator<string> {
    return this.byKey.keys();
  }

  countVariants(key: string): number {
    const held = this.byKey.get(key);
    return held instanceof Slot ? 1 : (held?.size ?? 0);
  }

  /** Oldest first. Slots may be removed while this is iterated. */
  withKey(key: string): Iterable<Slot> {
    const held = this.byKey.get(key);
    return held instanceof Slot ? [held] : (held?.values() ?? []);
  }

  withTag(tag: string): Iterable<Slot> {
    const held = this.byTag.get(tag);
    return held instanceof Slot ? [held] : (held ?? []);
  }

  add(slot: Slot): void {
    const held = this.byKey.get(slot.key);
    if (held === undefined) this.byKey.set(slot.key, slot);
    else if (held instanceof Slot) this.byKey.set(slot.key, new Map([[held.variant, held]]).set(slot.variant, slot));
    else held.set(slot.variant, slot);
    this.tag(slot);
  }

  remove(slot: Slot): void {
    const held = this.byKey.get(slot.key);
    if (held instanceof Map && held.size > 1) held.delete(slot.variant);
    else this.byKey.delete(slot.key);
    this.untag(slot);
  }

  tag(slot: Slot): void {
    for (const tag of slot.entry.tags) {
      const held = this.byTag.get(tag);
      if (held === undefined) this.byTag.set(tag, slot);
      else if (held instanceof Slot) this.byTag.set(tag, new Set([held, slot]));
      else held.add(slot);
    }
  }

  untag(slot: Slot): void {
    for (const tag of slot.entry.tags) {
      const held = this.byTag.get(tag);
      if (held instanceof Set) held.delete(slot);
      if (held === slot || (held instanceof Set && held.size === 0)) this.byTag.delete(tag);
    }
  }
}
