import type { IncomingMessage, ServerResponse } from 'node:http';
import { CheckedEntry } from '../../cache/core/checked-entry.js';
import { Load } from '../../cache/load.js';
import type { Lifetime } from '../../cache/options/lifetime.js';
import type { Entry } from '../../stores/contract.js';
import { noop } from '../../support/maybe.js';
import { notStored, type Reason } from '../../support/result.js';
import type { EntryOptions } from '../../verify/mismatch.js';
import type { Caller, LoadResult } from '../../verify/subject.js';
import { canHaveExpired, holdsExpiredToken } from '../../verify/timestamps.js';
import type { Exchange, Pending } from '../exchange.js';
import { Gate } from '../gate.js';
import { DIGEST_HEADERS } from '../protocol/encodings.js';
import { isLiveStream, textOf } from '../protocol/fields.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import { type RequestTemplate, templateOf } from '../request/copy/request-copy.js';
import { tenantIn } from '../request/credentials.js';
import { targetOf } from '../request/target.js';
import { type Content, headersOf, resultOf, type StoredResponse, toStored } from '../response/stored.js';
import { ANY_ROUTE, CachedRequest } from './cached-request.js';
import type { CachedRoute } from './cached-route.js';
import { MissRecorder } from './miss-recorder.js';
import { sendAgain } from './refresh.js';
import { BUSY_STATUSES, ResponseLoad } from './response-load.js';

/** Where an entry of a route stands. */
export interface EntryPlace {
  readonly route: CachedRoute;
  readonly label: string;
  readonly key: string;
  readonly variant: string;
  /** The request's variant, before the handler's `Vary` has narrowed it. */
  readonly baseVariant: string;
}

/** They follow from the body or the moment, or are no part of an entry. */
const NOT_COMPARED = ['etag', 'date', 'set-cookie', 'cache-status', ...DIGEST_HEADERS];
/** They say how the request travels, and nothing of what it asks. */
const TRANSPORT_HEADERS = ['connection', 'keep-alive', 'content-length'];
/** How applications turn away a client whose credentials are no longer good. */
const REFUSALS = [302, 303, 307, 401, 403, 419, 440];

export function placeOfEntry({ route, label, target }: CachedRequest, variant: string, entry: Entry): EntryPlace {
  const known = label === ANY_ROUTE ? ((entry.value as StoredResponse).route ?? label) : label;
  return { route, label: known, key: target.key, variant, baseVariant: target.variant };
}

/** For a fresh hit that the verifier wants. Under `'all'`, its response waits for the check. */
export function checkRouteHit(
  place: EntryPlace,
  entry: Entry,
  req: IncomingMessage,
  res: ServerResponse,
  url: string,
): void {
  const { core, life } = place.route;
  const caller = callerOf(place, templateOf(req, res, url));
  const checked = core.shared.verifier.checkHit(new CheckedResponse(place, entry), caller, life.verify);
  if (checked) Gate.of(req, res).holdUntil(checked);
}

export function noteRouteLoad(request: CachedRequest, variant: string, entry: Entry): void {
  const { core, life } = request.route;
  const { req, res, url } = request.exchange;
  if (life.verify === 0) return;
  const place = placeOfEntry(request, variant, entry);
  const caller = callerOf(place, templateOf(req, res, url));
  core.shared.verifier.noteLoad(new CheckedResponse(place, entry), caller, life.verify);
}

function callerOf(place: EntryPlace, template: RequestTemplate | undefined): Caller {
  return template ? new RepeatedRequest(place, template) : { isRepeatable: false, load: async () => undefined };
}

function optionsOf(route: CachedRoute): EntryOptions {
  const { life, clients, vary, autoVary } = route;
  const explicitScope = clients.personal ? 'personal' : 'public';
  return { track: life.track, scope: clients.unscoped ? undefined : explicitScope, vary, autoVary };
}

class CheckedResponse extends CheckedEntry {
  private readonly isStale: Lifetime['isStale'];

  constructor({ route, label, key, variant }: EntryPlace, entry: Entry) {
    super(route.core, key, variant, entry, label, label, optionsOf(route));
    this.isStale = route.life.isStale;
  }

  protected resultOf(entry: Entry): LoadResult | undefined {
    const stored = entry.value as StoredResponse;
    return this.core.attempt('isStale', () => this.isStale?.(resultOf(stored)), true)
      ? undefined
      : toLoadResult(stored);
  }
}

class RepeatedRequest implements Caller {
  readonly isRepeatable = true;
  isTurnedAway = false;

  constructor(
    private readonly place: EntryPlace,
    private readonly template: RequestTemplate,
  ) {}

  get request(): NonNullable<Caller['request']> {
    const { url, headerLines, socket } = this.template;
    const headers = new Map<string, string>();
    for (let index = 0; index < headerLines.length; index += 2) {
      const name = headerLines[index]!.toLowerCase();
      if (!TRANSPORT_HEADERS.includes(name)) headers.set(name, (headers.get(name) ?? '') + headerLines[index + 1]!);
    }
    return { url, headers, address: socket.remoteAddress };
  }

  async load(): Promise<LoadResult | undefined> {
    const { url, headerLines } = this.template;
    this.isTurnedAway = holdsExpiredToken([url, ...headerLines].join(' '), Date.now());
    const loaded = this.isTurnedAway ? undefined : await this.send();
    if (!loaded || !REFUSALS.includes(loaded.status!) || !this.hasExpirableCredential()) return loaded;
    this.isTurnedAway = true;
    return { ...loaded, isRefusal: true };
  }

  private send(): Promise<LoadResult | undefined> {
    const { route, key, baseVariant } = this.place;
    return new Promise((resolve) => {
      let handled: ServerResponse | undefined;
      const check = (exchange: Exchange): Pending => {
        const target = targetOf(route, exchange);
        if (!target.ok || target.key !== key || target.variant !== baseVariant) {
          this.isTurnedAway = true;
          // Without a response, so that a session which outer middleware has taken a message from is not saved.
          return void exchange.req.socket.destroy();
        }
        handled = exchange.res;
        const request = new CachedRequest(route, exchange, target, refresh);
        return exchange.record(new MissRecorder(request, new CheckLoad(request, resolve), 'uri-miss'));
      };
      const onEnd = (_problem: unknown, { statusCode: status, writableEnded }: ServerResponse): void => {
        const isDenial = writableEnded && status >= 300 && status < 500 && !BUSY_STATUSES.includes(status);
        // Outer middleware would stop the client's own request too, before it got the entry.
        if (isDenial && !handled) this.isTurnedAway = true;
        // Nothing is recorded of a handler that throws, as with Koa's `ctx.throw(403)`.
        resolve(isDenial && handled ? { status, hasOnlyStatus: true, isUnstorable: true, value: noop } : undefined);
      };
      const refresh = { route, reached: false, check };
      sendAgain(this.template, refresh, route.life.waitTimeout, onEnd);
    });
  }

  private hasExpirableCredential(): boolean {
    const { clients, core } = this.place.route;
    const now = Math.max(Date.now(), core.clock.now());
    const { headerLines } = this.template;
    return headerLines.some((value, index) => {
      if (index % 2 === 0) return false;
      const name = headerLines[index - 1]!.toLowerCase();
      return (name === 'cookie' ? value.split(';') : [value]).some((part) => {
        const header = { [name]: part.trim() };
        // A tenant's name tells clients apart, but signs nobody in.
        const isCredential =
          clients.credentials.areIn(header) || clients.credentials.callerIn(header) !== tenantIn(header);
        return isCredential && canHaveExpired(part, now);
      });
    });
  }
}

/** A run of the handler for `verify`. It hands its response to the check, and neither stores nor counts it. */
class CheckLoad extends ResponseLoad {
  constructor(
    request: CachedRequest,
    private readonly onLoaded: (loaded: LoadResult) => void,
  ) {
    const lookup = { ticket: { epoch: '', position: 0 }, now: 0, variant: '', entry: undefined };
    super(request, new Load(request, { ...lookup, freshness: 'expired' }, false));
  }

  /** A response that would not be stored still shows what this request gets. A failure shows nothing. */
  override whyNotStorable(headers: ResponseHeaders): Reason | undefined {
    if (headers.status >= 500 || BUSY_STATUSES.includes(headers.status)) return 'status';
    return isLiveStream(headers.get('content-type')) ? 'stream' : undefined;
  }

  override async store(headers: ResponseHeaders, content: Content): Promise<undefined> {
    const { route, target, core } = this.request;
    const stored = toStored(headers, content, false);
    const context = target.context.responded(stored.status, () => resultOf(stored));
    const isUnstorable =
      super.whyNotStorable(headers) !== undefined ||
      core.attempt('unless', () => route.unless?.(context) ?? false, true);
    this.onLoaded({ ...toLoadResult(stored), isUnstorable });
    this.end('unconfirmed');
  }

  override async refuse(reason: Reason): Promise<undefined> {
    this.end(reason);
  }

  override end(reason: Reason): void {
    this.load.result = notStored(reason);
  }

  override dismissWaiters(): void {}
}

function toLoadResult(stored: StoredResponse): LoadResult {
  const fields = headersOf({ ...stored, vary: '' }).fields.filter(({ lowerName }) => !NOT_COMPARED.includes(lowerName));
  const headers = new Map(fields.map(({ lowerName, value }) => [lowerName, textOf(value)]));
  return { status: stored.status, headers, body: stored.body, value: () => resultOf(stored) };
}
