import type { Core } from '../../cache/core.js';
import type { Entry } from '../../stores/contract.js';
import { ownCopy } from '../../support/bytes.js';
import { type Coding, encode } from '../protocol/codings.js';
import { sizeOf, type StoredResponse } from '../response/stored.js';

/** Compresses an entry once for each coding. */
export class CompressedCopies {
  private readonly running = new Map<string, Promise<StoredResponse>>();

  constructor(private readonly core: Core) {}

  /** The response with a copy in this coding, which the entry keeps too. Without one, if compression failed. */
  add(key: string, variant: string, entry: Entry, coding: Coding): Promise<StoredResponse> {
    const id = `${entry.id}${coding}${key}`;
    const running =
      this.running.get(id) ?? this.compress(key, variant, entry, coding).finally(() => this.running.delete(id));
    this.running.set(id, running);
    return running;
  }

  private async compress(key: string, variant: string, entry: Entry, coding: Coding): Promise<StoredResponse> {
    const { core } = this;
    const stored = entry.value as StoredResponse;
    const bytes = await core.guard(() => encode(stored.body!, coding));
    if (!bytes) return stored;
    // The other coding may have been added meanwhile.
    const latest = await core.get(key, variant, core.clock.now(), true);
    const value = {
      ...(latest?.id === entry.id ? (latest.value as StoredResponse) : stored),
      [coding]: ownCopy(bytes),
    };
    if (latest?.id === entry.id) await core.amend(key, variant, { ...latest, value, size: sizeOf(value) });
    return value;
  }
}
