import type { IncomingHttpHeaders } from 'node:http';
import type { PendingLoad } from '../../cache/core/pending-loads.js';
import { trackedEntry } from '../../cache/core/tracked.js';
import type { Reason } from '../../cache/monitoring/events.js';
import { servesOnError } from '../../cache/options/lifetime.js';
import { Draft } from '../../cache/writes/draft.js';
import type { NamesBefore } from '../../keys/names-before.js';
import type { Entry } from '../../stores/contract.js';
import { causedBy } from '../../support/errors.js';
import { andThen, type MaybePromise } from '../../support/maybe.js';
import { placeOf } from '../../support/place.js';
import type { TrackedLoad } from '../../tracking/prover.js';
import { basisOf } from '../../tracking/source.js';
import { answersRange, isAboutTheRequest } from '../protocol/conditional.js';
import { parseCacheControl, textOf } from '../protocol/fields.js';
import { freshnessByHeaders, type HeaderFreshness } from '../protocol/freshness.js';
import type { Head } from '../protocol/head.js';
import type { Context } from '../request/context.js';
import { mayHaveFlash } from '../request/session.js';
import { textOfContent } from '../response/content.js';
import { expectsCookie, laterVary, newCookies } from '../response/outer-headers.js';
import { heldToken } from '../response/request-tokens.js';
import { SharingCheck } from '../response/sharing.js';
import { type Content, type Stored, type StoredResponse, toStored, variantHeaders } from '../response/stored.js';
import { noteRouteLoad } from './route-checks.js';
import type { EntrySource, Found, Lookup } from './variants.js';
import type { Visit } from './visit.js';

/** Statuses that say nothing about the resource, and so leave its stale entry as it is. */
export const BUSY_STATUSES: readonly number[] = [408, 429];
const PERSONAL_NOTE_MS = 3_600_000;

/** What a route's load tells those who waited: only why it was not stored. They read the answer from the cache. */
export type PendingRouteLoad = PendingLoad<Reason | undefined>;

export interface LoadStart {
  /** What the request found, and the ticket that its answer is stored under. */
  readonly lookup: Lookup;
  readonly tags: NamesBefore<Context>;
  /** The entry that it found is reloaded in the foreground, though it could still be served. */
  readonly servable: boolean;
  readonly pendingLoad: PendingRouteLoad | undefined;
  readonly tracked?: TrackedLoad;
}

export interface Kept {
  /** Absent if the answer is not for the cache at all. */
  readonly found?: Found;
  /** Absent if it was stored. */
  readonly reason: Reason | undefined;
}

/** What one run of a route's handler does to the cache. */
export class Load {
  /** Set once it has been counted, with the reason if nothing was stored. */
  outcome: { readonly reason: Reason | undefined } | undefined;
  private readonly started = performance.now();
  private readonly requestTime: number;
  private readonly headers: IncomingHttpHeaders;
  private readonly sharing: SharingCheck;
  /** Checks a stored answer against what hooks have added to its head since. */
  private recheck: (() => MaybePromise<Reason | undefined>) | undefined;

  constructor(
    protected readonly visit: Visit,
    private readonly start: LoadStart,
  ) {
    const { route, exchange, target } = visit;
    this.requestTime = route.core.clock.now();
    this.headers = { ...exchange.req.headers };
    this.sharing = new SharingCheck(route.audience, target.viewpoint.asker, target.context);
  }

  get stale(): StoredResponse | undefined {
    return this.start.lookup.entry?.value as StoredResponse | undefined;
  }

  /** The stale entry with another value, for this request alone. */
  staleAs(value: StoredResponse): Found {
    const { lookup } = this.start;
    return { ...lookup, entry: { ...lookup.entry!, id: -1, value, storedAt: lookup.now } };
  }

  /** Why an answer with this head cannot be stored, whatever its body. */
  refusal(head: Head): Reason | undefined {
    const { route } = this.visit;
    const unshareable = this.sharing.refusal(head);
    if (unshareable) return unshareable;
    if (!route.storesStatus(head.status)) return 'status';
    if (answersRange(this.headers, head)) return 'range';
    if (head.declaredLength > route.maxBodySize) return 'too-large';
    if (!route.byHeaders) return undefined;
    if (parseCacheControl(textOf(this.headers['cache-control'])).has('no-store')) return 'no-store';
    return this.byHeaders(head) ? undefined : 'lifetime';
  }

  /** Stores an answer whose head has passed. Those who wait are let go by `release`. */
  keep(head: Head, content: Content): MaybePromise<Kept> {
    const { route, exchange, variants } = this.visit;
    const { ticket } = this.start.lookup;
    const now = route.core.clock.now();
    const stored = toStored(head, content, route.compress);
    const byHeaders = route.byHeaders ? this.byHeaders(head) : undefined;
    if (byHeaders && !head.has('date')) stored.headers = [...stored.headers, 'Date', new Date(now).toUTCString()];
    const names = this.narrowingNames(head, stored);
    const variant = variants.narrowed(names, this.headers);
    const inDoubt = expectsCookie(route.lateCookies, exchange, this.sharing.hadSession) || mayHaveFlash(exchange);

    const source = (): EntrySource => ({
      tags: this.start.tags.all(this.visit.target.context),
      since: ticket.position,
      storedAt: now,
      byHeaders,
    });
    const made =
      (route.byHeaders && !byHeaders ? 'lifetime' : this.ownership(head, content, names, inDoubt)) ??
      variants.entryFor(stored, source);
    const recheck = (entry: Entry): MaybePromise<Reason | undefined> => {
      const cookies = inDoubt ? [] : newCookies(exchange);
      const vary = this.narrowingNames(head, stored).filter((name) => !names.includes(name));
      if (cookies.length === 0 && vary.length === 0) return undefined;
      route.learnLate(cookies, vary);
      const refusal = vary.length > 0 ? 'unconfirmed' : this.ownership(head, content, names, true);
      return refusal && andThen(variants.withdraw(ticket, variant, entry), () => refusal);
    };

    const { tracked } = this.start;
    return andThen(
      tracked && typeof made !== 'string' ? trackedEntry(route.core, made, tracked, this.visit.label) : made,
      (entry) => {
        if (typeof entry === 'string') return andThen(this.refuse(entry, head.status), () => ({ reason: entry }));
        return andThen(variants.store(ticket, entry, variant, names), (reason) => {
          this.count(reason);
          if (!reason) {
            this.recheck = recheck.bind(undefined, entry);
            noteRouteLoad(this.visit, variant, entry);
          }
          return { found: { ticket, now, variant, entry }, reason };
        });
      },
    );
  }

  /** The handler has confirmed the stale answer, and may have read less for that than it did to make it. */
  inheritDependencies(): void {
    const basis = basisOf(this.start.lookup.entry!);
    const { reads } = this.start.tracked ?? {};
    if (basis) reads?.inherited.push(basis);
  }

  /** Ends the load without storing. An answer that is not a failure also ends the stale entry that it outdates. */
  refuse(reason: Reason, status: number): MaybePromise<void> {
    const { route, variants, target, label } = this.visit;
    const { ticket, variant, entry: stale } = this.start.lookup;
    const isAboutResource = !BUSY_STATUSES.includes(status) && !isAboutTheRequest(status) && reason !== 'range';
    let cleanUp: MaybePromise<unknown>;
    if (reason === 'credentials') {
      // Without the note, the signed-out page would be stored and then served to people who are signed in.
      cleanUp = variants.note(ticket, { kind: 'personal' }, PERSONAL_NOTE_MS);
    } else if (stale && (status === 404 || status === 410)) {
      cleanUp = route.core.commit(new Draft().evictKeys([target.key]), `${label} (${status})`);
    } else if (stale && status < 500 && isAboutResource) {
      cleanUp = route.core.retire(ticket, target.key, variant);
    }
    return andThen(cleanUp, () => this.end(reason));
  }

  /** The entry that may take the place of a failure. It is read again, as a write may have evicted it. */
  fallBack(status: number, error: unknown): MaybePromise<Found | undefined> {
    const { route, refresh, target, label } = this.visit;
    const { core } = route;
    const { servable } = this.start;
    if (status < 500 || refresh || !this.stale || (this.stale.staleIfError === 0 && !servable)) return undefined;
    return andThen(this.visit.look(), (lookup) => {
      const stored = lookup?.entry?.value as Stored | undefined;
      if (stored?.kind !== 'response') return undefined;
      const found = lookup as Found;
      // Where a refresh had been possible, its failure would not have reached the client.
      const withinWindow = servable && found.now < found.entry.freshUntil + stored.staleWhileRevalidate;
      if (!withinWindow && !servesOnError(found.entry, found.now, stored.staleIfError)) return undefined;
      this.end('error');
      core.meter.hit(target.key, true, label);
      const what = `${label} was answered with an old entry of cache "${core.name}"`;
      core.report(causedBy('KEEPFRESH_REFRESH_FAILED', what, error ?? new Error(`the handler answered ${status}`)));
      return found;
    });
  }

  end(reason: Reason): void {
    this.count(reason);
    this.dismissWaiters(reason);
  }

  /** Lets those who wait go on, before this load has ended. */
  dismissWaiters(reason?: Reason): void {
    this.start.pendingLoad?.finish(reason);
  }

  /** Once the head has been handed on: lets those who wait look for the answer. */
  release(): MaybePromise<void> {
    const { outcome, recheck } = this;
    if (!outcome) return undefined;
    const { res } = this.visit.exchange;
    // Outer middleware may be holding the head back.
    if (recheck && !res.headersSent) res.once('finish', () => void recheck());
    return andThen(res.headersSent ? recheck?.() : undefined, (late) => this.dismissWaiters(late ?? outcome.reason));
  }

  private count(reason: Reason | undefined): void {
    if (this.outcome) return;
    this.outcome = { reason };
    const { route, target, refresh, label } = this.visit;
    if (!refresh) route.core.meter.miss(target.key, label);
    route.core.meter.load(target.key, performance.now() - this.started, reason, label);
  }

  /** The request headers by which the answer differs, and which are not in its variant yet. */
  private narrowingNames(head: Head, stored: StoredResponse): string[] {
    const { route, exchange, target } = this.visit;
    const names = [
      ...variantHeaders(stored, route.compress),
      ...laterVary(exchange, target.viewpoint, head),
      ...route.lateVary,
    ];
    return names.length === 0 ? names : [...new Set(names)].filter((name) => !route.vary.includes(name)).sort();
  }

  /** Why the answer belongs to this request alone, or may. One that is `inDoubt` needs a second load to agree. */
  private ownership(head: Head, content: Content, names: readonly string[], inDoubt: boolean): Reason | undefined {
    const { route, exchange, target, variants } = this.visit;
    if (names.includes('*')) return 'vary';
    if (content.given?.lossy && route.editsLossyValues) return 'edited';
    const token = heldToken(exchange, head, () => textOfContent(content));
    if (token || !inDoubt) return token;
    const place = placeOf(target.key, variants.narrowed(names, this.headers));
    return route.agreement.confirms(place, head, textOfContent(content)) ? undefined : 'unconfirmed';
  }

  private byHeaders(head: Head): HeaderFreshness | undefined {
    const { core, life } = this.visit.route;
    return freshnessByHeaders(head, this.requestTime, core.clock.now(), life);
  }
}
