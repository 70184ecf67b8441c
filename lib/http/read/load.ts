import { Draft } from '../../cache/draft.js';
import type { Reason } from '../../cache/events.js';
import { servesOnError } from '../../cache/lifetime.js';
import type { Entry } from '../../stores/contract.js';
import { causedBy } from '../../support/errors.js';
import { andThen, type MaybePromise } from '../../support/maybe.js';
import { parseCacheControl, textOf } from '../protocol/fields.js';
import { type Freshness, freshnessByHeaders } from '../protocol/freshness.js';
import type { Head } from '../protocol/head.js';
import { type Content, type StoredResponse, toStored } from '../response/stored.js';
import type { Reader, RouteFlight } from './reader.js';

/** Statuses that say nothing about the resource, and so leave its stale entry as it is. */
const PASSING_STATUSES = [206, 304, 408, 412, 416, 429];
const PERSONAL_NOTE_MS = 3_600_000;

export interface Kept {
  /** Absent if the answer is not for the cache at all. */
  readonly entry?: Entry;
  /** Absent if it was stored. */
  readonly reason: Reason | undefined;
}

/** What one run of a route's handler does to the cache. */
export class Load {
  ended = false;
  private readonly started = performance.now();
  private readonly requestTime: number;
  private readonly session: string | undefined;

  constructor(
    private readonly read: Reader,
    readonly flight: RouteFlight | undefined,
    private readonly stale: Entry | undefined,
  ) {
    this.requestTime = read.route.core.clock.now();
    this.session = read.route.audience.sessionOf(read.exchange);
  }

  /** Why an answer with this head cannot be stored, whatever its body. */
  refusal(head: Head): Reason | undefined {
    const { route, exchange } = this.read;
    const unshareable = route.audience.refusal(exchange, head, this.session);
    if (unshareable) return unshareable;
    if (!route.storesStatus(head.status)) return 'status';
    if (head.declaredLength > route.maxBodySize) return 'too-large';
    if (!route.byHeaders) return undefined;
    if (parseCacheControl(textOf(exchange.req.headers['cache-control'])).has('no-store')) return 'no-store';
    return this.byHeaders(head) ? undefined : 'lifetime';
  }

  keep(head: Head, content: Content): MaybePromise<Kept> {
    const { route, shelf } = this.read;
    const stored = toStored(head, content, route.compress);
    const freshness = route.byHeaders ? this.byHeaders(head) : undefined;
    if (freshness && !head.has('date')) {
      stored.headers = [...stored.headers, 'Date', new Date(route.core.clock.now()).toUTCString()];
    }
    const entry = route.byHeaders && !freshness ? 'lifetime' : shelf.entryFor(stored, freshness);
    if (typeof entry === 'string') return andThen(this.refuse(entry, head.status), () => ({ reason: entry }));
    return andThen(shelf.store(entry), (reason) => {
      this.end(reason);
      return { entry, reason };
    });
  }

  /** Ends the load without storing. An answer that is not a failure also ends the stale entry that it outdates. */
  refuse(reason: Reason, status: number): MaybePromise<void> {
    const { route, shelf, target } = this.read;
    let cleanUp: MaybePromise<unknown>;
    if (reason === 'credentials') {
      // Without the note, the signed-out page would be stored and then served to people who are signed in.
      cleanUp = shelf.note({ kind: 'personal' }, PERSONAL_NOTE_MS);
    } else if (this.stale && (status === 404 || status === 410)) {
      cleanUp = route.core.commit(new Draft().evictKeys([target.key]), `${this.read.label} (${status})`);
    } else if (this.stale && status < 500 && !PASSING_STATUSES.includes(status)) {
      cleanUp = route.core.retire(shelf.ticket, target.key, shelf.variant);
    }
    return andThen(cleanUp, () => this.end(reason));
  }

  /** The entry that `staleIfError` allows in place of a failure. It is read again, as a write may have evicted it. */
  fallBack(status: number, error: unknown): Promise<Entry | undefined> | undefined {
    const { route, shelf, state, target } = this.read;
    const { core } = route;
    const window = (entry: Entry | undefined): number =>
      (entry?.value as StoredResponse | undefined)?.staleIfError ?? 0;
    if (status < 500 || state?.refresh || window(this.stale) === 0) return undefined;
    const { ticket } = shelf;
    return this.read.findAgain().then((entry) => {
      // The handler's answer may still be stored, and must be checked against the ticket from before it ran.
      shelf.ticket = ticket;
      if (!entry || !servesOnError(entry, core.clock.now(), window(entry))) return undefined;
      this.end('error');
      core.meter.hit(target.key, true, this.read.label);
      const what = `${this.read.label} was answered with an old entry of cache "${core.name}"`;
      core.report(causedBy('KEEPFRESH_REFRESH_FAILED', what, error ?? new Error(`the handler answered ${status}`)));
      return entry;
    });
  }

  end(reason: Reason | undefined): void {
    if (this.ended) return;
    this.ended = true;
    const { route, target, state, label } = this.read;
    if (!state?.refresh) route.core.meter.miss(target.key, label);
    route.core.meter.load(target.key, performance.now() - this.started, reason, label);
    this.flight?.land(reason);
  }

  private byHeaders(head: Head): Freshness | undefined {
    const { core, life } = this.read.route;
    return freshnessByHeaders(head, this.requestTime, core.clock.now(), life);
  }
}
