import { Buffer } from 'node:buffer';
import { exceeds } from '../../support/bytes.js';
import { after } from '../../support/clock.js';
import { andThen, isPromise, type MaybePromise, noop } from '../../support/maybe.js';
import { type Reason, reasonOf } from '../../support/result.js';
import { statusOfError } from '../exchange.js';
import type { Body } from '../protocol/body.js';
import { type Forward, forwarded, servedOnError, setCacheStatus } from '../protocol/cache-status.js';
import { clientHas, isConditional, swapValidators } from '../protocol/conditional.js';
import { decode, type EncodedBody } from '../protocol/encodings.js';
import { freshen } from '../protocol/freshness.js';
import { ResponseHeaders } from '../protocol/response-headers.js';
import type {
  CachedResponse,
  CapturedResponse,
  Finish,
  HandlerBody,
  HandlerRecorder,
  Returned,
  SentValue,
  WriteMode,
} from '../recording.js';
import { OUTER_RECORDING } from '../request-state.js';
import { ValueCapture } from '../response/content.js';
import { HeaderWatch } from '../response/header-watch.js';
import { formFor, presentAsItIs } from '../response/present.js';
import { RecordingBudget } from '../response/recording-budget.js';
import { headersOf, type StoredResponse, toStored, validatorsOf } from '../response/stored.js';
import type { CachedRequest, Found } from './cached-request.js';
import type { CachedRoute } from './cached-route.js';
import { EntryResponse } from './entry-response.js';
import type { ResponseLoad } from './response-load.js';

/** A stream of unknown length may never end, so others wait only this long for it. */
const STREAM_PATIENCE_MS = 500;

/** Takes the handler's headers off the response, and puts those of an entry in their place. */
type Substitute = () => CachedResponse;

/** A streamed response, while it flows to the client. */
interface StreamRecording {
  readonly writing: WriteMode;
  readonly given: HandlerBody | undefined;
  /** The status that the client was sent. */
  readonly status: number;
  readonly cancelTimer: () => void;
  readonly chunks: Buffer[];
  length: number;
}

/** Captures the handler's response to a miss, hands it to the load, and decides what the client gets. */
export class MissRecorder implements HandlerRecorder {
  active = true;
  readonly keepsHidden: boolean;
  readonly onValue: ((sent: SentValue) => void) | undefined;
  private readonly watch: HeaderWatch;
  private readonly budget: RecordingBudget;
  private readonly value: ValueCapture | undefined;
  /** The stale response whose validators the handler was given. */
  private readonly revalidating: StoredResponse | undefined;
  private restoreValidators: (() => void) | undefined;
  /** The headers as `screen` passed them. On Koa that comes before outer middleware, which is not the handler. */
  private screened: ResponseHeaders | undefined;
  private stream: StreamRecording | undefined;
  /** The storing of a stream, which can begin before its end. */
  private streamStored: Promise<void> | undefined;

  constructor(
    private readonly request: CachedRequest,
    private readonly load: ResponseLoad,
    private readonly forward: Forward,
  ) {
    const { route, exchange, core, background } = request;
    const { req, res } = exchange;
    this.watch = new HeaderWatch(res);
    this.budget = new RecordingBudget(core.shared, route.maxBodySize);
    this.keepsHidden = !core.store.serializes;
    if (route.keepsResult || exchange.wrapped) {
      this.value = new ValueCapture(core, this.watch, route.keepsResult, () => request.label);
    }
    this.onValue = this.value?.take;
    const stale = route.byHeaders ? load.stale : undefined;
    this.revalidating = stale;
    // The handler does not see the client's validators, so that it gives a body to store.
    if (stale || isConditional(load.watch?.headers ?? req.headers))
      this.restoreValidators = load.aside(() => swapValidators(req, stale && validatorsOf(stale)));
    if (background) background.reached = true;
    OUTER_RECORDING.set(req, this);
  }

  stepAside(): void {
    this.load.watch?.stop();
    this.headers();
    this.active = false;
    this.load.dismissWaiters();
  }

  headersFixed(): void {
    const headers = this.headers();
    const reason = this.confirmsStale(headers) ? undefined : this.load.whyNotStorable(headers);
    if (reason) this.load.dismissWaiters(reason, headers.status);
  }

  async returned({ failure }: Returned): Promise<CachedResponse | undefined> {
    const { route, exchange, background } = this.request;
    if (failure) {
      if (background) background.error = failure.error;
      this.watch.amend(new ResponseHeaders(statusOfError(failure.error), undefined, [], []));
    }
    const screening = this.screen(failure && whyNotThrownAgain(route, failure.error), failure);
    const substitute = screening && (await screening);
    if (substitute) {
      this.load.watch?.stop();
      this.active = false;
      this.load.release();
      return substitute();
    }
    // For outer middleware to log. The last word is said as the response leaves.
    if (!exchange.res.headersSent) setCacheStatus(exchange.res, this.cacheStatus());
    return undefined;
  }

  wants(bytes: number): boolean {
    return !this.load.result && !this.budget.growTo(bytes);
  }

  amend(later: ResponseHeaders): void {
    this.watch.amend(later);
  }

  /** Nothing need flow to a client that has this response already. Whole, it can be stored, and the client gets a 304. */
  gathers(bytes: number): boolean {
    const { exchange, route } = this.request;
    const headers = this.headers();
    const trustsDate = route.byHeaders || headers.has('etag');
    const isKnown = clientHas(exchange.req, headers.status, (name) => headers.get(name), trustsDate);
    return isKnown && !this.load.whyNotStorable(headers) && this.wants(bytes);
  }

  async whole(response: CapturedResponse): Promise<Finish> {
    const { route, exchange } = this.request;
    this.load.watch?.stop();
    this.budget.release();
    const screening = this.screen(response.refusal);
    const substitute = screening && (await screening);
    if (substitute) return () => substitute().present();
    const found = this.load.result ? undefined : await this.store(response);

    // A miss is sent from its entry where it can be, so that it has the ETag and encoding of the hits that follow.
    const stored = found?.entry.value as StoredResponse | undefined;
    if (!found || !stored || stored.result || this.headers().has('content-encoding')) return this.asItIs();
    if (response.change !== 'same' || stored.body === undefined)
      return this.asItIs(response.change === 'recoded' ? stored : undefined);
    const encoding = EntryResponse.for(this.request, found, formFor(route, exchange, stored));
    const cached = isPromise(encoding) ? await encoding : encoding;
    return () => {
      if (exchange.res.hasHeader('transfer-encoding')) exchange.res.removeHeader('transfer-encoding');
      setCacheStatus(exchange.res, this.cacheStatus());
      return cached.present();
    };
  }

  async open(writing: WriteMode, given?: HandlerBody): Promise<Finish> {
    const { core, exchange } = this.request;
    const status = exchange.res.statusCode;
    const { declaredLength } = this.headers();
    const screening = this.screen(this.budget.growTo(declaredLength || 1));
    const substitute = screening && (await screening);
    if (substitute) return () => substitute().present();
    if (this.load.result) return this.asItIs();
    const dismiss = (): void => this.load.dismissWaiters('stream');
    const cancelTimer = declaredLength ? noop : after(core.clock, STREAM_PATIENCE_MS, dismiss);
    this.stream = { writing, given, status, cancelTimer, chunks: [], length: 0 };
    return this.asItIs();
  }

  released(): void {
    if (!this.stream) this.stopRecording();
    this.load.release();
  }

  chunk(chunk: Body): void {
    const { stream } = this;
    if (!stream) return;
    stream.length += Buffer.byteLength(chunk);
    const tooMuch = this.budget.growTo(stream.length);
    if (tooMuch) return this.giveUp(tooMuch);
    // A copy, since the writer may reuse its buffer.
    stream.chunks.push(Buffer.from(chunk));
    // The client has it all now, and may hang up before the handler gets to end the response.
    if (stream.length === this.headers().declaredLength) void this.end();
  }

  end(refusal?: Reason): Promise<void> | undefined {
    const { stream, load } = this;
    if (!stream) return this.streamStored;
    this.stopRecording();
    // An error handler that ends a half-sent response shows itself by the status that it tries to set.
    const isBroken = this.request.exchange.res.statusCode !== stream.status;
    const reason = refusal ?? (isBroken ? 'incomplete' : load.whyNotStorable(this.headers()));
    if (reason) return void load.end(reason);
    const { chunks, writing, given } = stream;
    const storing = this.store({ body: Buffer.concat(chunks), writing, given, change: 'same' });
    this.streamStored = Promise.resolve(storing).then(
      () => load.release(),
      (error: unknown) => this.onError(error),
    );
    return this.streamStored;
  }

  abort(): void {
    if (this.active && !this.streamStored) this.giveUp('incomplete');
  }

  onError(error: unknown): void {
    this.request.core.reportBug(error);
    this.active = false;
    this.giveUp('error');
  }

  private headers(): ResponseHeaders {
    if (this.restoreValidators) this.load.aside(this.restoreValidators);
    this.restoreValidators = undefined;
    return this.watch.stop();
  }

  private cacheStatus(revalidated = false): string {
    return forwarded(this.forward, reasonOf(this.load.result), revalidated);
  }

  private confirmsStale(headers: ResponseHeaders): boolean {
    return headers.status === 304 && this.revalidating !== undefined;
  }

  /** Gives nothing if the response may go on to be stored, or the load has ended already. */
  private screen(
    obstacle: Reason | undefined,
    failure?: Returned['failure'],
  ): Promise<Substitute | undefined> | undefined {
    const headers = this.headers();
    if (this.load.result) return undefined;
    const isNew = headers !== this.screened;
    this.screened = headers;
    if (isNew && this.confirmsStale(headers)) return this.revalidated(headers);
    const reason = (isNew ? this.load.whyNotStorable(headers) : undefined) ?? obstacle;
    if (!reason && !(isNew && headers.status >= 500)) return undefined;
    return this.fallBackOrRefuse(headers.status, failure && reason === 'status' ? 'error' : reason, failure?.error);
  }

  private async fallBackOrRefuse(
    status: number,
    reason: Reason | undefined,
    error: unknown,
  ): Promise<Substitute | undefined> {
    const found = await this.load.fallBack(status, error);
    if (found) return this.substitute(found, servedOnError(status));
    return reason && this.load.refuse(reason, status);
  }

  /** The client did not ask for the handler's 304, and gets the stale entry that it confirms. */
  private async revalidated(notModified: ResponseHeaders): Promise<Substitute> {
    const { load } = this;
    const content = this.revalidating!;
    const headers = freshen(headersOf(content), notModified);
    load.inheritDependencies();
    const reason = load.whyNotStorable(headers);
    const found = await (reason ? load.refuse(reason, headers.status) : load.store(headers, content));
    return this.substitute(found ?? load.staleAs(toStored(headers, content, false)), this.cacheStatus(true));
  }

  private async substitute(found: Found, cacheStatus: string): Promise<Substitute> {
    const { route, exchange } = this.request;
    const form = formFor(route, exchange, found.entry.value as StoredResponse);
    const cached = await EntryResponse.for(this.request, found, form);
    return () => {
      this.watch.rollBack();
      return cached.applyHeaders(cacheStatus);
    };
  }

  private store(response: CapturedResponse): MaybePromise<Found | undefined> {
    const { body, given } = response;
    const { maxBodySize, compress } = this.request.route;
    const headers = this.headers();
    if (given?.kind !== 'error' && headers.contradicts(body)) return void this.load.end('incomplete');
    if (!this.value?.isTaken) {
      if (body !== undefined && exceeds(body, maxBodySize)) return this.load.refuse('too-large', headers.status);
      if (body === undefined && given?.kind === 'json') return this.load.refuse('uncopyable', headers.status);
    }
    return andThen(compress ? decode(headers, body, maxBodySize) : { body }, (decoded) =>
      this.storeDecoded(response, decoded),
    );
  }

  private storeDecoded(
    { writing, given }: CapturedResponse,
    { body, gzip, br, decoded }: EncodedBody,
  ): Promise<Found | undefined> {
    const { load } = this;
    const headers = this.headers();
    const value = this.value?.toContent(body);
    if (!value) return load.store(headers, { body, gzip, br, decoded, writing, given });
    if (!value.ok) return load.refuse(value.reason, headers.status);
    // A wrapper may have made a 200 of the handler's error.
    const isTooLarge = value.content.result!.size > this.request.route.maxBodySize;
    const reason = isTooLarge ? 'too-large' : load.whyNotStorable(value.headers);
    return reason ? load.refuse(reason, value.headers.status) : load.store(value.headers, value.content);
  }

  private asItIs(stored?: StoredResponse): Finish {
    const { route, exchange } = this.request;
    return () => {
      const notModified = presentAsItIs(route, exchange, stored);
      if (notModified && this.stream) this.giveUp('too-large');
      setCacheStatus(exchange.res, this.cacheStatus());
      return notModified;
    };
  }

  private giveUp(reason: Reason): void {
    this.stopRecording();
    this.load.end(reason);
  }

  private stopRecording(): void {
    this.load.watch?.stop();
    this.stream?.cancelTimer();
    this.stream = undefined;
    this.budget.release();
  }
}

/** Koa responds to a thrown error with the error's own headers, in place of those that `ttl: 'headers'` goes by. */
function whyNotThrownAgain(route: CachedRoute, error: unknown): Reason | undefined {
  const { headers } = Object(error) as { headers?: object };
  const isPlain = error instanceof Error && statusOfError(error) < 500 && Object.keys(headers ?? {}).length === 0;
  return isPlain && !route.byHeaders ? undefined : 'error';
}
