import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import { freshnessOf } from '../../cache/options/lifetime.js';
import type { Entry } from '../../stores/contract.js';
import { always, isPromise, type MaybePromise } from '../../support/maybe.js';
import { badOption } from '../../support/options.js';
import type { Outgoing } from '../answer.js';
import type { Body } from '../protocol/body.js';
import { HIT, withMember } from '../protocol/cache-status.js';
import type { Coding } from '../protocol/codings.js';
import { BODY_HEADERS, clientHas, hasOriginPrecondition, isConditional } from '../protocol/conditional.js';
import { parseCookies, SET_COOKIE_HEADERS } from '../protocol/cookies.js';
import { parseNames, parseNonces, POLICY_HEADERS, textOf } from '../protocol/fields.js';
import { rawNames } from '../protocol/head.js';
import { hasBody, isUpgrade } from '../protocol/request-kinds.js';
import { RequestState } from '../request-state.js';
import { Signatures } from '../request/signature.js';
import { varyingNames } from '../request/target.js';
import { isImpersonalCookie } from '../request/well-known.js';
import { endWith, hasOnlyAsciiHeaders } from '../response/capture/node-response.js';
import { ageOf, headerOf, type StoredResponse } from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';
import { checkRouteHit, type EntryPlace, placeOfEntry } from './route-checks.js';
import type { Found } from './variants.js';
import { handOnTicket, REFRESH, type Visit } from './visit.js';

/** How the application answered one request from one entry. The body stays in the store. */
interface EarlyAnswer extends EntryPlace {
  /** The other variants that the application will look at if the entry has gone. */
  readonly beside: () => readonly string[];
  readonly entryId: number;
  readonly coding: Coding | undefined;
  /** Of the body, in bytes. */
  readonly length: number;
  /** Names and values in turn, those of outer middleware included. The last value is the age. */
  readonly headers: (string | string[])[];
}

/** Those of one URL, by the values of the request headers that they vary on. */
interface EarlyAnswers {
  readonly names: readonly string[];
  readonly byHeaders: Map<string, EarlyAnswer>;
}

const GENERATION_BYTES = 2 * 1024 * 1024;
const ANSWER_OVERHEAD = 600;
/** Made anew for each answer, or only for one connection. */
const NOT_REPLAYED = [':status', 'age', 'cache-status', 'connection', 'keep-alive', 'transfer-encoding'];

/** Set on a request that came through `withEarlyHits`. */
export const EARLY_HITS = new RequestState<EarlyHits>('early');

/** Answers hits before the framework runs. `app` is an Express application, or Koa's `app.callback()`. */
export function withEarlyHits(app: RequestListener): RequestListener {
  if (typeof app !== 'function')
    throw badOption('the argument of withEarlyHits()', app, 'an Express app, or app.callback() for Koa');
  const early = new EarlyHits();
  const forward = (req: IncomingMessage, res: ServerResponse): void => {
    EARLY_HITS.set(req, early);
    app(req, res);
  };
  return (req, res) => {
    const answered = early.answer(req, res);
    if (answered === false) forward(req, res);
    else if (answered !== true) void answered.then((done) => done || forward(req, res));
  };
}

/**
 * What the application has shown about its early routes. An `EarlyAnswer` is only a way to an entry: each request takes a
 * ticket and reads that entry from the store, so that evictions apply here as anywhere.
 */
export class EarlyHits {
  private newer = new Map<string, EarlyAnswers>();
  private older = new Map<string, EarlyAnswers>();
  private bytes = 0;
  private readonly signatures = new Signatures();

  answer(req: IncomingMessage, res: ServerResponse): MaybePromise<boolean> {
    const { method } = req;
    if ((method !== 'GET' && method !== 'HEAD') || REFRESH.of(req)) return false;
    const answers = this.newer.get(req.url!) ?? this.older.get(req.url!);
    const answer = answers?.byHeaders.get(this.signatures.of(req, answers.names));
    if (!answer || needsApplication(answer.route, req) || !answer.route.methods.includes(method)) return false;
    const { core } = answer.route;
    core.prefetch(answer.key, answer.variant, answer.beside, method === 'GET');
    const ticket = core.ticket();
    if (!isPromise(ticket)) return !!ticket && readAndReplay(answer, req, res);
    return ticket.then(async (got) => {
      const isAnswered = !!got && (await readAndReplay(answer, req, res));
      if (got && !isAnswered) handOnTicket(req, core, got);
      return isAnswered;
    });
  }

  /** Waits for the answer to leave, since outer middleware has its say until then. */
  learn(visit: Visit, { entry, variant }: Found, { status, body }: Outgoing): void {
    const { route, exchange, variants } = visit;
    const { req, res, url } = exchange;
    const stored = entry.value as StoredResponse;
    if (req.method !== 'GET' || status !== stored.status || body === undefined) return;
    const coding = res.getHeader('content-encoding');
    const beside = always(variants.beside());
    res.once('finish', () => {
      if (route.audience.hasCredentials(exchange) || needsApplication(route, req)) return;
      const vary = parseNames(textOf(res.getHeader('vary')));
      const unchanged =
        res.statusCode === status &&
        res.getHeader('content-encoding') === coding &&
        Number(res.getHeader('content-length')) === Buffer.byteLength(body);
      if (!unchanged || vary.includes('*') || !hasReplayableHeaders(res, stored)) return this.forget(url);
      const headers = rawNames(res)
        .filter((name) => !NOT_REPLAYED.includes(name.toLowerCase()))
        .flatMap((name) => [name, res.getHeader(name) as string | string[]]);
      headers.push('Cache-Status', withMember(res, HIT), 'Age', '0');
      const answer = {
        ...placeOfEntry(visit, variant, entry),
        beside,
        headers,
        entryId: entry.id,
        length: Buffer.byteLength(body),
        coding: stored.compressible ? (coding as Coding | undefined) : undefined,
      };
      this.remember(url, req, parseNames([...vary, ...route.earlyHeaders!].join()), answer);
    });
  }

  private remember(url: string, req: IncomingMessage, names: readonly string[], answer: EarlyAnswer): void {
    if (this.bytes > GENERATION_BYTES) {
      this.older = this.newer;
      this.newer = new Map();
      this.bytes = 0;
    }
    const known = this.newer.get(url);
    const answers = known?.names.join() === names.join() ? known : { names, byHeaders: new Map<string, EarlyAnswer>() };
    const signature = this.signatures.of(req, names);
    if (!answers.byHeaders.has(signature)) {
      this.bytes +=
        ANSWER_OVERHEAD + url.length + signature.length + answer.variant.length + answer.headers.join().length;
    }
    answers.byHeaders.set(signature, answer);
    this.newer.set(url, answers);
  }

  private forget(url: string): void {
    this.newer.delete(url);
    this.older.delete(url);
  }
}

function needsApplication({ audience }: CachedRoute, req: IncomingMessage): boolean {
  const { headers } = req;
  if ((audience.unscoped && audience.hasUnseenCredentials) || audience.credentials.areIn(headers)) return true;
  // Outer middleware may act on a cookie that is no credential, or set one for those who lack it.
  if (headers.cookie !== undefined && parseCookies(headers.cookie).some(({ name }) => !isImpersonalCookie(name)))
    return true;
  return headers.range !== undefined || hasOriginPrecondition(headers) || isUpgrade(req) || hasBody(req);
}

/** Whether the headers of this answer are good for later requests that are alike in all that its `Vary` names. */
function hasReplayableHeaders(res: ServerResponse, stored: StoredResponse): boolean {
  if (SET_COOKIE_HEADERS.some((name) => res.hasHeader(name)) || !hasOnlyAsciiHeaders(res)) return false;
  const isOuter = (name: string): boolean => res.hasHeader(name) && headerOf(stored, name) === undefined;
  if (POLICY_HEADERS.some((name) => isOuter(name) && parseNonces(textOf(res.getHeader(name))).length > 0)) return false;
  if (res.getHeaderNames().some((name) => /[cx]srf/.test(name))) return false;
  // Only outer middleware knows how it chose the language, unless it says so.
  return !isOuter('content-language') || varyingNames(res).includes('accept-language');
}

function readAndReplay(answer: EarlyAnswer, req: IncomingMessage, res: ServerResponse): MaybePromise<boolean> {
  const { core } = answer.route;
  const now = core.clock.now();
  const entry = core.get(answer.key, answer.variant, now);
  return isPromise(entry)
    ? entry.then((got) => replay(answer, got, now, req, res))
    : replay(answer, entry, now, req, res);
}

/** Anything but a fresh entry is left to the application, which knows how to refresh it. */
function replay(
  answer: EarlyAnswer,
  entry: Entry | undefined,
  now: number,
  req: IncomingMessage,
  res: ServerResponse,
): boolean {
  const { route, headers } = answer;
  if (entry?.id !== answer.entryId || freshnessOf(entry, now, route.life.refreshAfter, 0, false) !== 'fresh')
    return false;
  const stored = entry.value as StoredResponse;
  const body: Body | undefined = answer.coding ? stored[answer.coding] : stored.body;
  if (body === undefined) return false;
  route.core.meter.hit(answer.key, false, answer.label);
  if (route.core.shared.verifier.wants(route.life.verify)) checkRouteHit(answer, entry, req, res, req.url!);
  headers[headers.length - 1] = ageOf(entry, now);
  const nameAt = (index: number): string => (headers[index - (index % 2)] as string).toLowerCase();
  if (
    isConditional(req.headers) &&
    clientHas(req, stored.status, (name) => headers.find((_, i) => i % 2 === 1 && nameAt(i) === name))
  ) {
    res
      .writeHead(
        304,
        headers.filter((_, index) => !BODY_HEADERS.includes(nameAt(index))),
      )
      .end();
  } else {
    if (stored.message !== undefined) res.statusMessage = stored.message;
    endWith(res.writeHead(stored.status, headers), body, answer.length, stored.writing);
  }
  return true;
}
