import { setImmediate } from 'node:timers';
import { type MaybePromise, noop } from '../../support/maybe.js';
import { placeOf } from '../../support/place.js';
import type { Entry, Expected } from '../contract.js';
import type { Batch } from './connection/batch.js';
import type { Link, Reply } from './connection/link.js';
import { decodeEntry, type StoredMeta } from './format.js';
import type { LoadLeases } from './load-leases.js';
import type { Tier } from './tier.js';

type Got =
  false | 'later' | 'held' | 'leased' | { readonly meta: StoredMeta; readonly left: number; readonly data: number };

/** The readers of one call that have a copy in the tier. */
interface Checks {
  count: number;
}

/** One entry to be read by a call that has not left, for all who want it by then. */
interface Wanted {
  readonly key: string;
  readonly variant: string;
  /** The time of its latest reader, who must not get an entry that has expired since the first asked. */
  now: number;
  peek: boolean;
  /** Whether a load follows if the entry is absent. */
  loads: boolean;
  /** The tier's copy, as long as no reader has found that gone. */
  heldId: number | undefined;
  /** Set while it is wanted only in case a copy has been evicted. */
  checks: Checks | undefined;
  entry?: Promise<Entry | undefined>;
}

/** Checking a copy in the same call saves a lone reader a round trip if it has been evicted. A busy cache does without. */
const MAX_CHECKED_COPIES = 4;

/** Reads entries from Redis, where it can in the call that also takes the reader's ticket. */
export class Reads {
  private readonly wanted = new Map<string, Wanted>();
  /** What the last reply had, for the readers that it lets go on. */
  private readonly replies = new Map<string, { readonly entry: Entry | undefined; readonly peek: boolean }>();
  private checks: Checks = { count: 0 };

  constructor(
    private readonly link: Link,
    private readonly tier: Tier,
    private readonly leases: LoadLeases,
  ) {}

  /** `isCurrent` says that the reader makes no call for a ticket. */
  prefetch({ key, variant, beside, loads }: Expected, now: number, isCurrent: boolean): void {
    if (this.link.breaker.error) return;
    const heldId = this.tier.get(key, variant, now, true)?.id;
    const checks = heldId === undefined ? undefined : this.checks;
    if (checks && (isCurrent || ++checks.count > MAX_CHECKED_COPIES)) return;
    this.want({ key, variant, now, peek: false, loads, heldId, checks }).catch(noop);
    for (const other of beside()) {
      const copy = this.tier.get(key, other, now, true);
      this.want({ key, variant: other, now, peek: false, loads: false, heldId: copy?.id, checks }).catch(noop);
    }
  }

  get(key: string, variant: string, now: number, peek: boolean): MaybePromise<Entry | undefined> {
    const known = this.replies.get(placeOf(key, variant));
    if (known && (peek || !known.peek) && now < (known.entry?.expiresAt ?? Infinity)) return known.entry;
    return this.want({ key, variant, now, peek, loads: false, heldId: undefined, checks: undefined });
  }

  /** The tier is about to move on, or the readers have had their turn. */
  readonly forgetReplies = (): void => {
    if (this.replies.size > 0) this.replies.clear();
  };

  private want(wanted: Wanted): Promise<Entry | undefined> {
    const place = placeOf(wanted.key, wanted.variant);
    const earlier = this.wanted.get(place);
    if (earlier) {
      earlier.now = Math.max(earlier.now, wanted.now);
      earlier.peek &&= wanted.peek;
      earlier.checks &&= wanted.checks;
      earlier.loads ||= wanted.loads;
      if (earlier.heldId !== wanted.heldId) earlier.heldId = undefined;
      return earlier.entry!;
    }
    this.wanted.set(place, wanted);
    const { checks } = wanted;
    const unlist = (): void => {
      if (this.wanted.get(place) === wanted) this.wanted.delete(place);
      if (this.checks === checks) this.checks = { count: 0 };
    };
    const { key, variant } = wanted;
    let token: string | undefined;
    const build = (batch: Batch): object | undefined => {
      unlist();
      if (wanted.checks && wanted.checks.count > MAX_CHECKED_COPIES) return undefined;
      const lease = wanted.loads ? this.leases.request(batch, key, variant) : undefined;
      token = lease?.token;
      return {
        op: 'get',
        ...batch.variant(key, variant),
        ...lease,
        now: wanted.now,
        peek: wanted.peek,
        held: wanted.heldId?.toString(),
      };
    };
    wanted.entry = this.link.run<Got, MaybePromise<Entry | undefined>>(build, (got, reply) => {
      if (got === 'later') return this.want({ ...wanted });
      if (got === 'leased') this.leases.granted(key, variant, token!);
      return got === 'held' ? undefined : this.take(wanted, got === 'leased' ? false : got, reply);
    }) as Promise<Entry | undefined>;
    wanted.entry.catch(unlist);
    return wanted.entry;
  }

  private take(
    { key, variant, now, peek }: Wanted,
    got: Exclude<Got, string>,
    { data, sentAt }: Reply,
  ): Entry | undefined {
    const entry = got ? decodeEntry(got.meta, data[got.data]!) : undefined;
    if (got && entry) this.tier.keep(key, variant, entry, sentAt + got.left);
    else if (got)
      this.link
        .run((batch) => ({ op: 'amend', ...batch.variant(key, variant), id: got.meta.id, now }), noop)
        .catch(noop);
    if (this.replies.size === 0) setImmediate(this.forgetReplies);
    this.replies.set(placeOf(key, variant), { entry, peek });
    return entry;
  }
}
