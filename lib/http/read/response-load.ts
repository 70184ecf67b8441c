import type { IncomingHttpHeaders } from 'node:http';
import { type EndedLoad, findFallback, type Load, type Lookup } from '../../cache/load.js';
import type { PartKind } from '../../cache/monitoring/variant-stats.js';
import { ChangeSet } from '../../cache/writes/change-set.js';
import type { Entry } from '../../stores/contract.js';
import { MAX_VARIANT_LENGTH } from '../../support/limits.js';
import { notStored, type Reason, reasonOf } from '../../support/result.js';
import { dependenciesOf } from '../../tracking/source.js';
import { dependsOnRange, isAboutTheRequest } from '../protocol/conditional.js';
import { parseCacheControl, textOf } from '../protocol/fields.js';
import { freshnessByHeaders, type HeaderFreshness } from '../protocol/freshness.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import { namesByRole } from '../request/credentials.js';
import { newCookies } from '../request/new-cookies.js';
import { partOf, partsThatCount } from '../request/request-parts.js';
import { ADDRESS, COOKIES, RequestWatch, SESSION } from '../request/request-watch.js';
import { mayHaveFlash } from '../request/session.js';
import { textOfContent } from '../response/content.js';
import { expectsCookie, laterVary } from '../response/outer-headers.js';
import { echoedCredentials, heldToken } from '../response/request-tokens.js';
import { SharingCheck } from '../response/sharing.js';
import { type Content, type Stored, type StoredResponse, toStored, variantHeaders } from '../response/stored.js';
import type { CachedRequest, Found } from './cached-request.js';
import { causesOf } from './refusal-causes.js';
import { NOT_VARYING, type Varying } from './variants.js';

/** Statuses that say nothing about the resource, and so leave its stale entry as it is. */
export const BUSY_STATUSES: readonly number[] = [408, 429];
/** After these, the next load of the same URL may well be stored. */
const PASSING_REASONS: readonly Reason[] = ['overtaken', 'unconfirmed', 'error', 'incomplete', 'store-error', 'range'];
const PART_KINDS: Readonly<Record<string, PartKind>> = {
  [COOKIES]: 'cookies',
  [ADDRESS]: 'address',
  [SESSION]: 'session',
};
const PERSONAL_NOTE_MS = 3_600_000;

/** Decides whether the response of one miss may be shared, and with whom, and ends its load accordingly. */
export class ResponseLoad {
  /** Absent if the route does not vary by what its handler reads. */
  readonly watch: RequestWatch | undefined;
  private readonly requestTime: number;
  private readonly requestHeaders: IncomingHttpHeaders;
  private readonly sharing: SharingCheck;
  /** Checks a stored response against what hooks have added to its headers since. */
  private recheck: (() => Promise<Reason> | undefined) | undefined;
  private isCounted = false;

  constructor(
    protected readonly request: CachedRequest,
    protected readonly load: Load,
    private readonly onStored?: (variant: string, entry: Entry) => void,
  ) {
    const { route, exchange, target, core } = request;
    request.tagsBefore();
    this.requestTime = core.clock.now();
    this.sharing = new SharingCheck(route.clients, target.clientVariant.client, target.context);
    if (route.autoVary) this.watch = RequestWatch.start(exchange);
    this.requestHeaders = this.watch?.headers ?? { ...exchange.req.headers };
  }

  /** Set once the load has ended. */
  get result(): EndedLoad | undefined {
    return this.load.result;
  }

  get stale(): StoredResponse | undefined {
    return this.load.lookup.entry?.value as StoredResponse | undefined;
  }

  /** An entry for this request alone to be sent from, whether or not it is in the store. */
  foundFor(entry: Entry, variant = this.load.lookup.variant): Found {
    return { ticket: this.load.ticket, now: entry.storedAt, variant, entry, freshness: 'fresh' };
  }

  /** The stale entry with another value. */
  staleAs(value: StoredResponse): Found {
    const { entry, now } = this.load.lookup;
    return this.foundFor({ ...entry!, id: -1, value, storedAt: now });
  }

  /** Runs the cache's own code, whose reads of the request do not count. */
  aside<T>(work: () => T): T {
    return this.watch ? this.watch.aside(work) : work();
  }

  /** Why a response with this status and these headers cannot be stored, whatever its body. */
  whyNotStorable(headers: ResponseHeaders): Reason | undefined {
    const { route } = this.request;
    const unshareable = this.aside(() => this.sharing.whyNotShareable(headers));
    if (unshareable) return unshareable;
    if (!route.storesStatus(headers.status)) return 'status';
    if (dependsOnRange(this.requestHeaders, headers)) return 'range';
    if (headers.declaredLength > route.maxBodySize) return 'too-large';
    if (this.watch?.hasReadAll) return 'reads-all-headers';
    if (!route.byHeaders) return undefined;
    if (parseCacheControl(textOf(this.requestHeaders['cache-control'])).has('no-store')) return 'no-store';
    return this.byHeaders(headers) ? undefined : 'lifetime';
  }

  /** Stores a response whose headers have passed. Gives its entry, unless it is not for the cache at all. */
  async store(headers: ResponseHeaders, content: Content): Promise<Found | undefined> {
    const { request, load } = this;
    const { route, exchange, target, core } = request;
    const now = core.clock.now();
    const stored = toStored(headers, content, route.compress);
    const byHeaders = route.byHeaders ? this.byHeaders(headers) : undefined;
    if (byHeaders && !headers.has('date')) stored.headers = [...stored.headers, 'Date', new Date(now).toUTCString()];
    if (exchange.wrapped) stored.wrapped = true;
    if (request.isRefresh && route.refreshWhen) stored.forcedAt = this.requestTime;
    const names = this.varyNames(headers, stored);
    const read = this.partsRead(headers, content, names);
    const varying = names.length === 0 && read.length === 0 ? NOT_VARYING : { names, read };
    if (this.watch || read.length > 0) stored.read = varying.read;

    const obstacle = route.byHeaders && !byHeaders ? 'lifetime' : this.whyPrivate(headers, content, names);
    if (obstacle) return this.refuse(obstacle, headers.status);
    const { requestHeaders } = this;
    const made = request.entryFor(stored, () => {
      const tags = request.tagsBefore().all(target.context);
      return { tags, since: load.ticket.position, storedAt: now, byHeaders, varying, headers: requestHeaders };
    });
    if (!made.ok) return this.refuse(made.reason, headers.status);

    this.noteVarying(varying);
    const placed =
      varying === NOT_VARYING
        ? undefined
        : await request.place(made.entry, varying, requestHeaders, load.ticket, !this.stale);
    if (placed && !placed.ok) return this.refuse(placed.reason, headers.status);
    const { variant = request.base, index } = placed ?? {};
    if (variant.length > MAX_VARIANT_LENGTH) return this.refuse('key-too-long', headers.status);
    if (route.refreshWhen && (await this.wasRefreshedMeanwhile(variant))) {
      this.end('overtaken');
      return this.foundFor(made.entry, variant);
    }
    route.lastVarying = placed?.varying ?? NOT_VARYING;
    this.countMiss();
    const { entry, stored: isStored } = await load.store(made.entry, variant, index);
    if (!isStored) return entry && this.foundFor(entry, variant);
    this.onStored?.(variant, entry!);
    const recheck = (): Promise<Reason> | undefined => {
      const cookies = newCookies(exchange, route.clients);
      const vary = this.varyNames(headers, stored).filter((name) => !names.includes(name));
      if (cookies.length === 0 && vary.length === 0) return undefined;
      route.learnLate(cookies, vary);
      return this.withdraw(variant, entry!).then(() => (cookies.length > 0 ? 'set-cookie' : 'unconfirmed'));
    };
    this.recheck = recheck;
    return this.foundFor(entry!, variant);
  }

  /** The handler has confirmed the stale response, and may have read less for that than it did to make it. */
  inheritDependencies(): void {
    const dependencies = dependenciesOf(this.load.lookup.entry!);
    if (dependencies) this.load.tracked?.reads.inherited.push(dependencies);
  }

  /** Ends the load without storing. A response that is not a failure also removes the stale entry that it outdates. */
  async refuse(reason: Reason, status: number): Promise<undefined> {
    const { request, load, stale } = this;
    const { core, key } = request;
    const isGone = status === 404 || status === 410;
    const isAboutResource = !BUSY_STATUSES.includes(status) && !isAboutTheRequest(status) && reason !== 'range';
    if (reason === 'credentials') {
      // Without the note, the signed-out page would be stored and then served to people who are signed in.
      const note = request.noteEntry({ kind: 'personal' }, load.ticket, PERSONAL_NOTE_MS);
      await core.storeIfUnchanged(load.ticket, key, request.base, note);
    } else if (stale && isGone) await core.commit(new ChangeSet().evictKeys([key]), `${request.label} (${status})`);
    else if (stale && status < 500 && isAboutResource) await core.expire(load.ticket, key, load.lookup.variant);
    this.end(reason, status);
  }

  /** The stale entry that may take the place of a failure. */
  async fallBack(status: number, error: unknown): Promise<Found | undefined> {
    // It would have been served, and the failure would not have reached the client, had a refresh been possible.
    const wasServable = this.load.lookup.freshness !== 'expired';
    const { stale, request } = this;
    if (status < 500 || request.background || !stale || (stale.staleIfError === 0 && !wasServable)) return undefined;
    const found = await findFallback<Lookup>(
      request,
      error ?? new Error(`the handler responded ${status}`),
      ({ value }) => {
        const stored = value as Stored;
        if (stored.kind !== 'response') return -Infinity;
        return Math.max(stored.staleIfError, wasServable ? stored.staleWhileRevalidate : 0);
      },
    );
    if (found) this.end('error');
    return found as Found | undefined;
  }

  end(reason: Reason, status?: number): void {
    const { route, exchange, core, label } = this.request;
    this.countMiss();
    core.refusals.note(label, reason, causesOf(reason, route.clients, exchange, this.requestHeaders, status));
    this.load.end(notStored(reason));
    this.dismissWaiters(reason, status);
  }

  /** Lets those who wait go on. If the URL is unlikely to be stored next time either, later requests do not wait. */
  dismissWaiters(reason?: Reason, status = 200): void {
    const { core, key } = this.request;
    const isPassing = !reason || PASSING_REASONS.includes(reason) || (reason === 'status' && status >= 500);
    if (!isPassing) core.pendingLoads.setUnstorable(key, this.load.lookup.variant, true);
    this.load.release({ reason });
  }

  /** Once the headers have been handed on: lets those who wait look for the response. */
  release(): void {
    const { result, recheck } = this;
    if (!result) return;
    const { res } = this.request.exchange;
    // Outer middleware may be holding the headers back.
    if (recheck && !res.headersSent) res.once('finish', () => void recheck());
    const withdrawing = res.headersSent ? recheck?.() : undefined;
    if (withdrawing) void withdrawing.then((reason) => this.dismissWaiters(reason));
    else this.dismissWaiters(reasonOf(result), res.statusCode);
  }

  /** A forced refresh waits for no load, so one that began before it may end after it, with older data. */
  private async wasRefreshedMeanwhile(variant: string): Promise<boolean> {
    const { core, key } = this.request;
    const current = await core.get(key, variant, core.clock.now(), true);
    const loadedAt = (current?.value as Partial<StoredResponse> | undefined)?.forcedAt;
    if (loadedAt === undefined || loadedAt === this.stale?.forcedAt) return false;
    return loadedAt > this.requestTime || (loadedAt === this.requestTime && !this.request.isRefresh);
  }

  /** It is counted late, because under `app.use` the route is not known sooner. */
  private countMiss(): void {
    const { core, key, background } = this.request;
    if (!this.isCounted && !background) core.meter.miss(key, this.request.label);
    this.isCounted = true;
  }

  /** The parts of the request that the handler has read, or whose credential it repeats, and that `names` lacks. */
  private partsRead(headers: ResponseHeaders, content: Content, names: readonly string[]): string[] {
    const { route, target } = this.request;
    const { clients } = route;
    const read = this.watch ? partsThatCount(this.watch, clients, target.clientVariant.client) : [];
    const echoed = echoedCredentials(this.requestHeaders, clients.credentials, headers, () => textOfContent(content));
    if (read.length === 0 && echoed.length === 0) return read;
    return [...new Set([...read, ...echoed])]
      .filter((name) => !names.includes(name) && !route.vary.includes(name))
      .sort();
  }

  /** Tells the route, and the inspector, what has picked this variant. */
  private noteVarying({ names, read }: Varying): void {
    const { route, exchange, target, core, label } = this.request;
    route.varies ||= names.length > 0 || read.length > 0;
    if (read.length > 0) route.readers.add(label);
    for (const name of [...route.vary, ...target.clientVariant.outerVary, ...names, ...read])
      core.variants.note(label, PART_KINDS[name] ?? 'header', name, partOf(name, this.requestHeaders, exchange));
    const { client } = target.clientVariant;
    if (client.headers !== '') {
      for (const name of namesByRole(this.requestHeaders, client.anonymous ? 'person' : 'tenant'))
        if (!read.includes(name)) core.variants.note(label, 'client-header', name, partOf(name, this.requestHeaders));
    }
    if (target.query === '') return;
    for (const [name, value] of new URLSearchParams(target.query)) {
      core.variants.note(label, 'query-names', '', name);
      core.variants.note(label, 'query', name, value);
    }
  }

  /** Removes an entry that should not have been stored. */
  private async withdraw(variant: string, entry: Entry): Promise<void> {
    const { core, key } = this.request;
    const now = core.clock.now();
    await core.storeIfUnchanged(this.load.ticket, key, variant, { ...entry, freshUntil: now, expiresAt: now });
  }

  /** The request headers by which the response differs, and which are not in its variant yet. */
  private varyNames(headers: ResponseHeaders, stored: StoredResponse): string[] {
    const { route, exchange, target } = this.request;
    const names = [
      ...variantHeaders(stored, route.compress),
      ...laterVary(exchange, target.clientVariant, headers),
      ...route.lateVary,
    ];
    return names.length === 0 ? names : [...new Set(names)].filter((name) => !route.vary.includes(name)).sort();
  }

  /** Why the response belongs to this request alone, or may. */
  private whyPrivate(headers: ResponseHeaders, content: Content, names: readonly string[]): Reason | undefined {
    const { route, exchange } = this.request;
    if (names.includes('*')) return 'vary';
    if (this.watch?.hasReadAll) return 'reads-all-headers';
    if (content.given?.lossy && route.editsLossyValues) return 'edited';
    const token = heldToken(exchange, headers, () => textOfContent(content));
    if (token) return token;
    if (expectsCookie(route.lateCookies, exchange, route.clients)) return 'set-cookie';
    return mayHaveFlash(exchange) ? 'unconfirmed' : undefined;
  }

  private byHeaders(headers: ResponseHeaders): HeaderFreshness | undefined {
    const { core, life } = this.request;
    return freshnessByHeaders(headers, this.requestTime, core.clock.now(), life);
  }
}
