import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { freshnessOf } from '../../cache/options/lifetime.js';
import type { Entry } from '../../stores/contract.js';
import { always, isPromise, type MaybePromise } from '../../support/maybe.js';
import { badOption } from '../../support/options.js';
import { endWith, hasOnlyAsciiHeaders } from '../node-response.js';
import type { Body } from '../protocol/body.js';
import { HIT, withMember } from '../protocol/cache-status.js';
import { BODY_HEADERS, clientHas, hasOriginPrecondition, isConditional } from '../protocol/conditional.js';
import { parseCookies, SET_COOKIE_HEADERS } from '../protocol/cookies.js';
import type { Encoding } from '../protocol/encodings.js';
import { type HeaderValue, parseNames, parseNonces, POLICY_HEADERS, textOf } from '../protocol/fields.js';
import { statesLifetime } from '../protocol/freshness.js';
import { hasBody, isUpgrade } from '../protocol/request-kinds.js';
import { rawNames } from '../protocol/response-headers.js';
import type { Outgoing } from '../recording.js';
import { ADDRESS, SESSION } from '../request/request-watch.js';
import { sessionText } from '../request/session.js';
import { Signatures } from '../request/signature.js';
import { varyingNames } from '../request/target.js';
import { isImpersonalCookie } from '../request/well-known.js';
import { ageOf, headerOf, type StoredResponse } from '../response/stored.js';
import { type CachedRequest, EARLY_HITS, type Found, handOnTicket, REFRESH } from './cached-request.js';
import type { CachedRoute } from './cached-route.js';
import { checkRouteHit, type EntryPlace, placeOfEntry } from './route-checks.js';

/** How the application responded to one request from one entry. The body stays in the store. */
interface EarlyResponse extends EntryPlace {
  /** The other variants that the application will look at if the entry has gone. */
  readonly beside: () => readonly string[];
  readonly entryId: number;
  /** How many declarations its cache had. After another, a hot reload may have given the URL to new code. */
  readonly declarations: number;
  readonly encoding: Encoding | undefined;
  /** Of the body, in bytes. */
  readonly length: number;
  /** Names and values in turn, those of outer middleware included. The last value is the age. */
  readonly headers: (string | string[])[];
  /** False where that stays the handler's own. */
  readonly ages: boolean;
}

/** Those of one URL, by the values of the request headers that they vary on. */
interface EarlyResponses {
  readonly names: readonly string[];
  /** The parts of the request that any of their handlers has read. */
  readonly read: readonly string[];
  readonly byHeaders: Map<string, EarlyResponse>;
}

const GENERATION_BYTES = 2 * 1024 * 1024;
const RESPONSE_OVERHEAD = 600;
/** Made anew for each response, or only for one connection. */
const NOT_REPLAYED = [':status', 'age', 'cache-status', 'connection', 'keep-alive', 'transfer-encoding'];

/**
 * Serves hits of routes with `early: true` before the framework and any middleware run. `app` is an Express application, or
 * Koa's `app.callback()`.
 *
 * @example
 * import { createServer } from 'node:http';
 *
 * app.get('/persons', routes.cacheable({ early: true }), handler);
 * createServer(withEarlyHits(app)).listen(3000);
 */
export function withEarlyHits(app: RequestListener): RequestListener {
  if (typeof app !== 'function')
    throw badOption('the argument of withEarlyHits()', app, 'an Express app, or app.callback() for Koa');
  const early = new EarlyHits();
  const forward = (req: IncomingMessage, res: ServerResponse): void => {
    EARLY_HITS.set(req, early);
    app(req, res);
  };
  return (req, res) => {
    const responded = early.serve(req, res);
    if (responded === false) forward(req, res);
    else if (responded !== true) void responded.then((done) => done || forward(req, res));
  };
}

/**
 * What the application has shown about its early routes. An `EarlyResponse` is only a way to an entry: each request takes a
 * ticket and reads that entry from the store, so that evictions apply here as anywhere.
 */
class EarlyHits {
  private newer = new Map<string, EarlyResponses>();
  private older = new Map<string, EarlyResponses>();
  private bytes = 0;
  private readonly signatures = new Signatures();

  serve(req: IncomingMessage, res: ServerResponse): MaybePromise<boolean> {
    const { method } = req;
    if ((method !== 'GET' && method !== 'HEAD') || REFRESH.of(req)) return false;
    const responses = this.newer.get(req.url!) ?? this.older.get(req.url!);
    const response = responses?.byHeaders.get(this.signatures.of(req, responses.names, responses.read));
    if (!response || needsApplication(response.route, req) || !response.route.methods.includes(method)) return false;
    const { core, registry } = response.route;
    if (registry.count !== response.declarations) return false;
    core.prefetch(response.key, response.variant, response.beside, method === 'GET');
    const ticket = core.ticket();
    if (!isPromise(ticket)) return !!ticket && readAndReplay(response, req, res);
    return ticket.then(async (got) => {
      const hasResponded = !!got && (await readAndReplay(response, req, res));
      if (got && !hasResponded) handOnTicket(req, core, got);
      return hasResponded;
    });
  }

  /** Waits for the response to leave, since outer middleware has its say until then. */
  learn(request: CachedRequest, { entry, variant }: Found, { status, body }: Outgoing): void {
    const { route, exchange } = request;
    const { req, res, url } = exchange;
    const stored = entry.value as StoredResponse;
    if (req.method !== 'GET' || status !== stored.status || body === undefined) return;
    const read = stored.read ?? stored.putRead?.parts ?? [];
    // Only the application knows the address and the session, and who has a scope of their own.
    if (read.includes(ADDRESS) || (read.includes(SESSION) && sessionText(exchange.session) !== '')) return;
    if (route.clients.personal && !request.target.clientVariant.client.anonymous) return;
    const encoding = res.getHeader('content-encoding');
    const beside = always(request.beside());
    const declarations = route.registry.count;
    res.once('finish', () => {
      if (route.clients.hasCredentials(exchange) || needsApplication(route, req)) return;
      const vary = parseNames(textOf(res.getHeader('vary')));
      const unchanged =
        res.statusCode === status &&
        res.getHeader('content-encoding') === encoding &&
        Number(res.getHeader('content-length')) === Buffer.byteLength(body);
      if (!unchanged || vary.includes('*') || !hasReplayableHeaders(res, stored)) return this.forget(url);
      const headers = rawNames(res)
        .filter((name) => !NOT_REPLAYED.includes(name.toLowerCase()))
        .flatMap((name) => [name, res.getHeader(name) as string | string[]]);
      headers.push('Cache-Status', withMember(res, HIT), 'Age', String(stored.age / 1000));
      const response = {
        ...placeOfEntry(request, variant, entry),
        beside,
        declarations,
        headers,
        ages: route.byHeaders || !statesLifetime(res),
        entryId: entry.id,
        length: Buffer.byteLength(body),
        encoding: stored.compressible ? (encoding as Encoding | undefined) : undefined,
      };
      this.remember(url, req, parseNames([...vary, ...route.earlyHeaders!].join()), read, response);
    });
  }

  private remember(
    url: string,
    req: IncomingMessage,
    names: readonly string[],
    ownRead: readonly string[],
    response: EarlyResponse,
  ): void {
    if (this.bytes > GENERATION_BYTES) {
      this.older = this.newer;
      this.newer = new Map();
      this.bytes = 0;
    }
    const known = this.newer.get(url);
    const read = [...new Set([...(known?.read ?? []), ...ownRead])];
    const fits = known?.names.join() === names.join() && known.read.length === read.length;
    const responses = fits ? known : { names, read, byHeaders: new Map<string, EarlyResponse>() };
    const signature = this.signatures.of(req, names, read);
    if (!responses.byHeaders.has(signature)) {
      this.bytes +=
        RESPONSE_OVERHEAD + url.length + signature.length + response.variant.length + response.headers.join().length;
    }
    responses.byHeaders.set(signature, response);
    this.newer.set(url, responses);
  }

  private forget(url: string): void {
    this.newer.delete(url);
    this.older.delete(url);
  }
}

function needsApplication({ clients }: CachedRoute, req: IncomingMessage): boolean {
  const { headers } = req;
  if ((!clients.isPublic && clients.hasUnseenCredentials) || clients.credentials.areIn(headers)) return true;
  // Outer middleware may act on a cookie that is no credential, or set one for those who lack it.
  if (headers.cookie !== undefined && parseCookies(headers.cookie).some(({ name }) => !isImpersonalCookie(name)))
    return true;
  return headers.range !== undefined || hasOriginPrecondition(headers) || isUpgrade(req) || hasBody(req);
}

/** Whether the headers of this response are good for later requests that are alike in all that its `Vary` names. */
function hasReplayableHeaders(res: ServerResponse, stored: StoredResponse): boolean {
  if (SET_COOKIE_HEADERS.some((name) => res.hasHeader(name)) || !hasOnlyAsciiHeaders(res)) return false;
  const isOuter = (name: string): boolean => res.hasHeader(name) && headerOf(stored, name) === undefined;
  if (POLICY_HEADERS.some((name) => isOuter(name) && parseNonces(textOf(res.getHeader(name))).length > 0)) return false;
  if (res.getHeaderNames().some((name) => /[cx]srf/.test(name))) return false;
  // Only outer middleware knows how it chose the language, unless it says so.
  return !isOuter('content-language') || varyingNames(res).includes('accept-language');
}

function readAndReplay(response: EarlyResponse, req: IncomingMessage, res: ServerResponse): MaybePromise<boolean> {
  const { core } = response.route;
  const now = core.clock.now();
  const entry = core.get(response.key, response.variant, now);
  return isPromise(entry)
    ? entry.then((got) => replay(response, got, now, req, res))
    : replay(response, entry, now, req, res);
}

/** Anything but a fresh entry is left to the application, which knows how to refresh it. */
function replay(
  response: EarlyResponse,
  entry: Entry | undefined,
  now: number,
  req: IncomingMessage,
  res: ServerResponse,
): boolean {
  const { route, headers } = response;
  if (entry?.id !== response.entryId || freshnessOf(entry, now, route.life.refreshAfter, 0, false) !== 'fresh')
    return false;
  const stored = entry.value as StoredResponse;
  const body: Body | undefined = response.encoding ? stored[response.encoding] : stored.body;
  if (body === undefined) return false;
  route.core.meter.hit(response.key, false, response.label);
  if (route.core.shared.verifier.wants(route.life.verify)) checkRouteHit(response, entry, req, res, req.url!);
  if (response.ages) headers[headers.length - 1] = ageOf(entry, now);
  const nameAt = (index: number): string => (headers[index - (index % 2)] as string).toLowerCase();
  const header = (name: string): HeaderValue => headers.find((_, index) => index % 2 === 1 && nameAt(index) === name);
  if (
    isConditional(req.headers) &&
    clientHas(req, stored.status, header, route.byHeaders || stored.etag === undefined)
  ) {
    const withoutBody = headers.filter((_, index) => !BODY_HEADERS.includes(nameAt(index)));
    res.writeHead(304, withoutBody).end();
  } else {
    if (stored.message !== undefined) res.statusMessage = stored.message;
    endWith(res.writeHead(stored.status, headers), body, response.length, stored.writing);
  }
  return true;
}
