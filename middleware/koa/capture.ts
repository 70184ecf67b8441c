import type { ServerResponse } from 'node:http';
import type { ParameterizedContext } from 'koa';
import { Gate } from '../../lib/http/gate.js';
import { sendBytes } from '../../lib/http/node-response.js';
import type { Body } from '../../lib/http/protocol/body.js';
import type {
  CachedResponse,
  CapturedResponse,
  Finish,
  HandlerBody,
  HandlerRecorder,
  Outgoing,
  Recorder,
  Returned,
  WriteMode,
} from '../../lib/http/recording.js';
import { RequestWatch } from '../../lib/http/request/request-watch.js';
import { StateWatch } from '../../lib/http/response/state-watch.js';
import { andThen, type MaybePromise, orElse } from '../../lib/support/maybe.js';
import type { Reason } from '../../lib/support/result.js';
import { LateHeaders } from './late-headers.js';
import { internalsOf, isNodeStream, kindOfBody } from './response.js';
import { ReturnedBody } from './returned-body.js';
import { StreamCopy } from './stream-copy.js';

/** What Koa and its router put on a context, which is not a message from the handler. */
const FRAMEWORK_FIELDS = new Set([
  ...['request', 'response', 'app', 'req', 'res', 'originalUrl', 'state', 'respond', 'compress', 'mountPath'],
  ...['params', 'captures', 'matched', 'router', 'routerPath', 'routerName', 'newRouterPath', 'routeMatched'],
  ...['_matchedRoute', '_matchedRouteName', '_matchedParams'],
]);
const isFrameworkField = (name: string): boolean => FRAMEWORK_FIELDS.has(name);

/**
 * Shows a recorder the response that a Koa handler gave, at the moment when the response that outer middleware has made
 * of it leaves. What a handler writes to `ctx.res` itself goes straight to the recorder.
 */
export class KoaCapture implements Recorder {
  private readonly gate: Gate;
  private readonly state: StateWatch;
  private hasReturned = false;
  private rawStart: HandlerBody['raw'] = 'before';
  /** Absent if the recorder has no use for the body. */
  private body: ReturnedBody | undefined;
  private stream: { readonly headers: LateHeaders; readonly copy: StreamCopy | undefined } | undefined;

  constructor(
    private readonly ctx: ParameterizedContext,
    private readonly recorder: HandlerRecorder,
  ) {
    this.state = new StateWatch([[ctx, isFrameworkField], [ctx.state as object]]);
    this.gate = Gate.record(ctx.req, ctx.res, this, sendRaw);
  }

  get active(): boolean {
    return this.recorder.active;
  }

  /** The handler has returned or thrown. Gives a response to take its place, if there is one. */
  async returned(failure: Returned['failure']): Promise<CachedResponse | undefined> {
    const { ctx, recorder, gate } = this;
    try {
      const writesItself = gate.used || (ctx.respond === false && !failure);
      if (!gate.used) this.rawStart = 'after';
      if (writesItself || !recorder.active) return void (failure && gate.used && recorder.abort());
      this.hasReturned = true;
      const body = internalsOf(ctx)._body;
      const isWhole = body !== undefined && kindOfBody(ctx, body) !== 'stream';
      const substitute = await recorder.returned({ failure, isWhole });
      if (!substitute && recorder.wants(0)) this.takeBody(failure);
      // From here on it is outer middleware that reads the request, unless a stream has yet to run the handler's code.
      if (!this.stream) RequestWatch.of(ctx.req)?.stop();
      return ctx.res.headersSent ? undefined : substitute;
    } catch (error) {
      return void recorder.onError(error);
    }
  }

  headersFixed(): void {
    if (!this.hasReturned) this.recorder.headersFixed?.();
  }

  gathers(bytes: number): boolean {
    this.noteLateHeaders();
    return (!this.body || this.body.isStream) && Boolean(this.recorder.gathers?.(bytes));
  }

  whole(leaving: CapturedResponse): MaybePromise<Finish | undefined> {
    const { body, stream, recorder } = this;
    if (!body)
      return recorder.whole(this.isForeign() ? { ...leaving, refusal: 'incomplete' } : { ...leaving, given: this.raw });
    this.noteLateHeaders();
    const response = body.toCaptured(
      leaving.body,
      leaving.writing,
      stream?.copy ? stream.copy.body : stream && leaving.body,
    );
    const { writing, given, change } = response;
    const refusal = response.refusal ?? leaving.refusal ?? this.streamRefusal(response);
    return recorder.whole({ body: response.body, leaving: leaving.body, writing, given, change, refusal });
  }

  open(writing: WriteMode): MaybePromise<Finish | undefined> {
    const { body, stream, recorder } = this;
    if (!body) return recorder.open(writing, this.raw);
    // Outer middleware has made a stream of a body that was whole.
    if (!stream) return recorder.whole(body.toCaptured(undefined, writing));
    this.noteLateHeaders();
    return andThen(recorder.open(writing, body.given), (finish) => () => {
      const outgoing = finish?.();
      stream.copy?.relayTo(
        (chunk) =>
          void orElse(
            () => recorder.chunk?.(chunk),
            (error) => recorder.onError(error),
          ),
      );
      return outgoing;
    });
  }

  released(): void {
    this.recorder.released?.();
  }

  chunk(bytes: Body): void {
    if (!this.stream?.copy) this.recorder.chunk?.(bytes);
  }

  end(refusal?: Reason): MaybePromise<void> {
    const response = this.stream && this.body!.toCaptured(undefined, { asText: false, afterHead: true });
    return this.recorder.end?.(refusal ?? response?.refusal ?? (response && this.streamRefusal(response)));
  }

  abort(): void {
    this.recorder.abort();
  }

  onError(error: unknown): void {
    this.recorder.onError(error);
  }

  private get raw(): HandlerBody | undefined {
    return this.hasReturned ? undefined : { kind: 'bytes', raw: this.rawStart };
  }

  private takeBody(failure: { readonly error: unknown } | undefined): void {
    const { ctx, recorder } = this;
    const body = new ReturnedBody(ctx, this.state, failure, recorder.keepsHidden);
    this.body = body;
    const { value } = body;
    if (body.isStream) {
      const copy = isNodeStream(value) ? new StreamCopy(value, (bytes) => recorder.wants(bytes)) : undefined;
      this.stream = { headers: new LateHeaders(ctx.res), copy };
    } else if (!failure && value !== undefined && value !== null) recorder.onValue?.({ value });
  }

  private noteLateHeaders(): void {
    const later = this.stream?.headers.changes();
    if (later) this.recorder.amend(later);
  }

  private streamRefusal({ change }: CapturedResponse): Reason | undefined {
    if (!this.stream) return undefined;
    const { headers, copy } = this.stream;
    if (headers.isUnclear) return 'edited';
    // Of a web stream there is no copy, only what goes out.
    if (!copy) return change === 'same' ? undefined : 'edited';
    if (copy.overflowed) return 'too-large';
    return copy.ended ? undefined : 'incomplete';
  }

  /** Whether Koa is sending what outer middleware has given up waiting with, while the handler still runs. */
  private isForeign(): boolean {
    return !this.hasReturned && this.ctx.respond !== false && internalsOf(this.ctx)._body !== undefined;
  }
}

function sendRaw(res: ServerResponse, outgoing: Outgoing): void {
  const { status, result } = outgoing;
  sendBytes(res, result ? { status, body: JSON.stringify(result.value) } : outgoing);
}
