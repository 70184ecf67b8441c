import type { Core } from '../../cache/core/core.js';
import type { Entry } from '../../stores/contract.js';
import { ownCopy } from '../../support/bytes.js';
import { andThen, type MaybePromise } from '../../support/maybe.js';
import { type Encoding, encode } from '../protocol/encodings.js';
import { sizeOf, type StoredResponse } from './stored.js';

/** Compresses an entry once for each encoding. */
export class CompressedCopies {
  private readonly running = new Map<string, Promise<StoredResponse>>();

  constructor(private readonly core: Core) {}

  /** The response with a copy in this encoding, which the entry keeps too. Without one, if compression failed. */
  add(key: string, variant: string, entry: Entry, encoding: Encoding): Promise<StoredResponse> {
    const id = `${entry.id}${encoding}${key}`;
    const known = this.running.get(id);
    if (known) return known;
    const compressing = this.compress(entry.value as StoredResponse, encoding);
    this.running.set(id, compressing);
    // The client does not wait for the store.
    compressing
      .then((value) => this.keep(key, variant, entry.id, encoding, value[encoding]))
      .catch((error: unknown) => this.core.reportBug(error))
      .finally(() => this.running.delete(id));
    return compressing;
  }

  private async compress(stored: StoredResponse, encoding: Encoding): Promise<StoredResponse> {
    const bytes = await this.core.guard(() => encode(stored.body!, encoding));
    return bytes ? { ...stored, [encoding]: ownCopy(bytes) } : stored;
  }

  private keep(
    key: string,
    variant: string,
    entryId: number,
    encoding: Encoding,
    bytes: Buffer | undefined,
  ): MaybePromise<void> {
    const { core } = this;
    // The other encoding may have been added meanwhile.
    return andThen(core.getUnchecked(key, variant, core.clock.now(), true), (latest) => {
      if (!bytes || latest?.id !== entryId) return undefined;
      const value = { ...(latest.value as StoredResponse), [encoding]: bytes };
      return core.amend(key, variant, {
        ...latest,
        value,
        size: latest.size + sizeOf(value) - sizeOf(latest.value as StoredResponse),
      });
    });
  }
}
