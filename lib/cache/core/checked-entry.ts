import type { Entry } from '../../stores/contract.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { EntryOptions, MismatchCause } from '../../verify/mismatch.js';
import type { LoadResult, Subject } from '../../verify/subject.js';
import { ChangeSet } from '../writes/change-set.js';
import type { Core } from './core.js';

/** An entry of any kind, as `verify` sees it. */
export abstract class CheckedEntry implements Subject {
  readonly cache: string;
  readonly entryId: number;
  readonly storedAt: number;

  /** It keeps nothing of `entry`'s value alive. */
  constructor(
    protected readonly core: Core,
    readonly key: string,
    readonly variant: string,
    entry: Entry,
    readonly name: string,
    readonly route: string | undefined,
    readonly options: EntryOptions,
  ) {
    this.cache = core.name;
    this.entryId = entry.id;
    this.storedAt = entry.storedAt;
  }

  async read(): Promise<LoadResult | undefined> {
    const { core } = this;
    // A write's ticket, since another instance's eviction must show at once, whatever `maxLag` allows.
    const entry = (await core.ticket(true)) && (await core.get(this.key, this.variant, core.clock.now(), true));
    return entry?.id === this.entryId && core.clock.now() < entry.freshUntil ? this.resultOf(entry) : undefined;
  }

  evict(): MaybePromise<unknown> {
    return this.core.commit(new ChangeSet().evictKeys([this.key]), 'verify');
  }

  count(causes: readonly MismatchCause[]): void {
    this.core.meter.check(causes, this.route);
  }

  /** Absent if `isStale` would not let it be served as fresh. */
  protected abstract resultOf(entry: Entry): LoadResult | undefined;
}
