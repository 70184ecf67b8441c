import type { Clock } from '../../support/clock.js';
import { noop } from '../../support/maybe.js';
import type { KeyInfo, KeyPage } from '../contract.js';
import { describeKey } from '../key-info.js';
import type { Link } from './connection/link.js';
import { decodeName, decodeTime, listOf, type StoredMeta } from './format.js';

/** Two keys are swept for each that is stored, so that dead ones cannot pile up faster than they go. */
const SWEEP_STEP = 200;
const STORES_PER_SWEEP = 100;
const KEYS_PER_SEARCH = 5000;
const FIELDS_PER_KEY = 32;

type Inspected = false | { readonly variants: number; readonly metas: readonly StoredMeta[] };

/**
 * Walks the index of a cache's keys in small steps, to list them and to free the memory of dead entries: evicting a
 * tag or clearing only marks them as dead.
 */
export class Catalog {
  private cursor = '0';
  private stored = 0;
  private sweeping = false;
  /** How many times the sweep has yet to reach the end of the index. */
  private laps = 0;
  private closed = false;

  constructor(
    private readonly link: Link,
    private readonly clock: Clock,
  ) {}

  async list(first: string, search: string, limit: number, now: number): Promise<KeyPage> {
    const keys: KeyInfo[] = [];
    let cursor = /^\d{1,19}$/.test(first) ? first : '0';
    let seen = 0;
    do {
      const page = await this.step(cursor, search ? SWEEP_STEP : limit, now, true);
      cursor = page.cursor;
      seen += page.keys.length + 1;
      for (const [key, found] of page.keys) {
        const variants = listOf(found ? found.metas : []).map(({ tags, size, endsAt }) => {
          return { tags: listOf(tags).map(decodeName), size, expiresAt: decodeTime(endsAt) };
        });
        const info = describeKey(key, variants, search);
        if (info && found) keys.push({ ...info, variants: found.variants });
      }
    } while (cursor !== '0' && keys.length < limit && seen < KEYS_PER_SEARCH);
    return { keys, next: cursor === '0' ? undefined : cursor };
  }

  noteStored(count: number): void {
    this.stored += count;
    this.sweep();
  }

  sweepAll(): void {
    this.laps = this.cursor === '0' && !this.sweeping ? 1 : 2;
    this.sweep();
  }

  close(): void {
    this.closed = true;
  }

  private sweep(): void {
    if (this.sweeping || this.closed || (this.laps === 0 && this.stored < STORES_PER_SWEEP)) return;
    this.sweeping = true;
    this.stored = Math.max(0, this.stored - STORES_PER_SWEEP);
    this.step(this.cursor, SWEEP_STEP, this.clock.now(), false)
      .finally(() => (this.sweeping = false))
      .then(({ cursor }) => {
        this.cursor = cursor;
        if (cursor === '0' && this.laps > 0) this.laps--;
        this.sweep();
      }, noop);
  }

  private async step(
    from: string,
    count: number,
    now: number,
    describe: boolean,
  ): Promise<{ cursor: string; keys: [string, Inspected][] }> {
    const { link } = this;
    const { cursor, names } = await link.run(
      () => ({ op: 'scan', cursor: from, count }),
      (page: { cursor: string; names: string[] }) => page,
    );
    const keys = listOf(this.closed && !describe ? [] : names)
      .map(decodeName)
      .map((key) =>
        link.run(
          (batch) => ({ op: 'inspect', ...batch.key(key), count: FIELDS_PER_KEY, now, describe }),
          (found: Inspected): [string, Inspected] => [key, found],
        ),
      );
    return { cursor, keys: await Promise.all(keys) };
  }
}
