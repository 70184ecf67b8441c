import type { IncomingMessage, ServerResponse } from 'node:http';
import { CheckedEntry } from '../../cache/core/checked-entry.js';
import { Load } from '../../cache/load.js';
import type { Lifetime } from '../../cache/options/lifetime.js';
import type { Entry } from '../../stores/contract.js';
import { notStored, type Reason } from '../../support/result.js';
import type { Caller, LoadResult } from '../../verify/subject.js';
import { holdsExpiredToken } from '../../verify/timestamps.js';
import type { Exchange, Pending } from '../exchange.js';
import { DIGEST_HEADERS } from '../protocol/encodings.js';
import { isLiveStream, textOf } from '../protocol/fields.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import { type RequestTemplate, templateOf } from '../request/copy/request-copy.js';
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
/** How applications turn away a caller whose credentials are no longer good. */
const REFUSALS = [302, 303, 307, 401, 403, 419, 440];

export function placeOfEntry({ route, label, target }: CachedRequest, variant: string, entry: Entry): EntryPlace {
  const known = label === ANY_ROUTE ? ((entry.value as StoredResponse).route ?? label) : label;
  return { route, label: known, key: target.key, variant, baseVariant: target.variant };
}

/** For a fresh hit that the verifier wants. */
export function checkRouteHit(
  place: EntryPlace,
  entry: Entry,
  req: IncomingMessage,
  res: ServerResponse,
  url: string,
): void {
  const { core, life } = place.route;
  const template = templateOf(req, res, url);
  if (template)
    core.shared.verifier.checkHit(new CheckedResponse(place, entry), new RepeatedRequest(place, template), life.verify);
}

export function noteRouteLoad(request: CachedRequest, variant: string, entry: Entry): void {
  const { core, life } = request.route;
  const { req, res, url } = request.exchange;
  const template = life.verify === 0 ? undefined : templateOf(req, res, url);
  if (!template) return;
  const place = placeOfEntry(request, variant, entry);
  core.shared.verifier.noteLoad(new CheckedResponse(place, entry), new RepeatedRequest(place, template), life.verify);
}

class CheckedResponse extends CheckedEntry {
  private readonly isStale: Lifetime['isStale'];

  constructor({ route, label, key, variant }: EntryPlace, entry: Entry) {
    super(route.core, key, variant, entry, label, label);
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
  constructor(
    private readonly place: EntryPlace,
    private readonly template: RequestTemplate,
  ) {}

  get request(): NonNullable<Caller['request']> {
    const { url, headerLines } = this.template;
    const headers = new Map<string, string>();
    for (let index = 0; index < headerLines.length; index += 2) {
      const name = headerLines[index]!.toLowerCase();
      if (!TRANSPORT_HEADERS.includes(name)) headers.set(name, (headers.get(name) ?? '') + headerLines[index + 1]!);
    }
    return { url, headers };
  }

  load(): Promise<LoadResult | undefined> {
    const { route, key, baseVariant } = this.place;
    if (holdsExpiredToken(this.template.headerLines.join(' '), Date.now())) return Promise.resolve(undefined);
    return new Promise((resolve) => {
      const check = (exchange: Exchange): Pending => {
        const target = targetOf(route, exchange);
        // Without a response, so that a session which outer middleware has taken a message from is not saved.
        if (!target.ok || target.key !== key || target.variant !== baseVariant)
          return void exchange.req.socket.destroy();
        const request = new CachedRequest(route, exchange, target, refresh);
        return exchange.record(new MissRecorder(request, new CheckLoad(request, resolve), 'uri-miss'));
      };
      const refresh = { route, reached: false, check };
      sendAgain(this.template, refresh, route.life.waitTimeout, () => resolve(undefined));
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
    this.onLoaded({ ...toLoadResult(stored), isUnstorable, isRefusal: REFUSALS.includes(stored.status) });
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
