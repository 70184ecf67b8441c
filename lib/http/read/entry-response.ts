import { KeepfreshError } from '../../support/errors.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { Body } from '../protocol/body.js';
import { setCacheStatus } from '../protocol/cache-status.js';
import { statesLifetime } from '../protocol/freshness.js';
import type { BodyChange, CachedResponse, HandlerBody, Outgoing } from '../recording.js';
import { applyHeaders, type Form, present, presentAsItIs } from '../response/present.js';
import { ageOf, type StoredResponse } from '../response/stored.js';
import { type CachedRequest, EARLY_HITS, type Found } from './cached-request.js';

/** An entry that is ready for one client. */
export class EntryResponse implements CachedResponse {
  readonly status: number;
  readonly body: Body | undefined;
  readonly given: HandlerBody | undefined;
  readonly isResult: boolean;
  private hasAge = false;

  private constructor(
    private readonly request: CachedRequest,
    private readonly found: Found,
    readonly stored: StoredResponse,
    private readonly form: Form,
  ) {
    ({ status: this.status, body: this.body, given: this.given } = stored);
    this.isResult = stored.result !== undefined;
  }

  /** Waits if the client is the first to ask for an encoding. */
  static for(request: CachedRequest, found: Found, form: Form | 'handler'): MaybePromise<EntryResponse> {
    const stored = found.entry.value as StoredResponse;
    if (form === 'handler') return new EntryResponse(request, found, stored, undefined);
    if (typeof form !== 'string' || stored[form]) return new EntryResponse(request, found, stored, form);
    const encoding = request.route.copies.add(request.key, found.variant, found.entry, form);
    return encoding.then((encodedCopy) => new EntryResponse(request, found, encodedCopy, form));
  }

  /** Gives a response that does not have them the handler's headers, and those of a hit. */
  applyHeaders(cacheStatus: string): this {
    const { res } = this.request.exchange;
    applyHeaders(res, this.stored);
    res.setHeader('Age', ageOf(this.found.entry, this.found.now));
    this.hasAge = true;
    setCacheStatus(res, cacheStatus);
    return this;
  }

  present(): Outgoing {
    const { request, found } = this;
    this.keepLifetime();
    const outgoing = present(request.route, request.exchange, this.stored, this.form);
    if (request.route.earlyHeaders) EARLY_HITS.of(request.exchange.req)?.learn(request, found, outgoing);
    return outgoing;
  }

  presentAltered(change: BodyChange): Outgoing | undefined {
    const { route, exchange, label } = this.request;
    this.keepLifetime();
    if (change === 'changed' && this.given?.lossy && exchange.res.statusCode === this.status) {
      route.editsLossyValues = true;
      const message =
        `middleware outside ${label} has edited the body of a hit, which holds an object that cannot be copied whole. ` +
        'Such responses are no longer served from the cache. Send plain data from the handler.';
      route.core.reportOnce(`edited ${label}`, () => new KeepfreshError('KEEPFRESH_WRAPPED_BODY', message));
    }
    return presentAsItIs(route, exchange, change === 'recoded' || change === 'same' ? this.stored : undefined);
  }

  onError(error: unknown): void {
    this.request.core.reportBug(error);
  }

  /**
   * An entry stays right until it is invalidated, so its time in the cache must not use up the `max-age` that the
   * application gives to each response. Such a hit has only the handler's own `Age`.
   */
  private keepLifetime(): void {
    const { route, exchange } = this.request;
    const { age } = this.stored;
    if (!this.hasAge || route.byHeaders || !exchange.res.hasHeader('age') || !statesLifetime(exchange.res)) return;
    exchange.res.setHeader('Age', String(age / 1000));
  }
}
