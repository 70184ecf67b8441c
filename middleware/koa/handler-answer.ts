import type { ServerResponse } from 'node:http';
import type { ParameterizedContext } from 'koa';
import type { Reason } from '../../lib/cache/monitoring/events.js';
import type { Answer, Finish, HandlerObserver, Observer, Outgoing, Reply, Writing } from '../../lib/http/answer.js';
import type { Body } from '../../lib/http/protocol/body.js';
import { sendBytes } from '../../lib/http/response/capture/node-response.js';
import { ResponseCapture } from '../../lib/http/response/capture/response-capture.js';
import { andThen, type MaybePromise, orElse } from '../../lib/support/maybe.js';
import { LateHead } from './late-head.js';
import { internalsOf, isNodeStream } from './response.js';
import { ReturnedBody } from './returned-body.js';
import { StateWatch } from './state-watch.js';
import { StreamCopy } from './stream-copy.js';

/**
 * Shows an observer the answer that a Koa handler gave, at the moment when the answer that outer middleware has made
 * of it leaves. What a handler writes to `ctx.res` itself goes straight to the observer.
 */
export class HandlerAnswer implements Observer {
  private readonly capture: ResponseCapture;
  private readonly state: StateWatch;
  private hasReturned = false;
  /** Absent if the observer has no use for the body. */
  private body: ReturnedBody | undefined;
  private stream: { readonly head: LateHead; readonly copy: StreamCopy | undefined } | undefined;

  constructor(
    private readonly ctx: ParameterizedContext,
    private readonly observer: HandlerObserver,
  ) {
    this.state = new StateWatch(ctx);
    this.capture = new ResponseCapture(ctx.res, this, sendRaw);
  }

  get active(): boolean {
    return this.observer.active;
  }

  /** The handler has returned or thrown. Gives an answer to take its place, if there is one. */
  returned(failure: { readonly error: unknown } | undefined): MaybePromise<Reply | undefined> {
    const { ctx, observer } = this;
    return orElse(
      () => {
        const writesItself = this.capture.used || (ctx.respond === false && !failure);
        if (writesItself || !observer.active) return void (failure && this.capture.used && observer.abort());
        this.hasReturned = true;
        return andThen(observer.returned(failure), (substitute) => {
          if (!substitute && observer.wants(0)) this.takeBody(failure);
          return ctx.res.headersSent ? undefined : substitute;
        });
      },
      (error) => void observer.fault(error),
    );
  }

  headed(): void {
    if (!this.hasReturned) this.observer.headed();
  }

  gathers(bytes: number): boolean {
    this.noteLateHead();
    return (!this.body || this.body.isStream) && this.observer.gathers(bytes);
  }

  whole(leaving: Answer): MaybePromise<Finish> {
    const { body, stream, observer } = this;
    if (!body) return observer.whole(this.isForeign() ? { ...leaving, flaw: 'incomplete' } : leaving);
    this.noteLateHead();
    const answer = body.toAnswer(
      leaving.body,
      leaving.writing,
      stream?.copy ? stream.copy.body : stream && leaving.body,
    );
    const { writing, given, fate } = answer;
    const flaw = answer.flaw ?? leaving.flaw ?? this.streamFlaw(answer);
    return observer.whole({ body: answer.body, leaving: leaving.body, writing, given, fate, flaw });
  }

  open(writing: Writing): MaybePromise<Finish> {
    const { body, stream, observer } = this;
    if (!body) return observer.open(writing);
    // Outer middleware has made a stream of a body that was whole.
    if (!stream) return observer.whole(body.toAnswer(undefined, writing));
    this.noteLateHead();
    return andThen(observer.open(writing, body.given), (finish) => () => {
      const outgoing = finish();
      stream.copy?.relayTo(
        (chunk) =>
          void orElse(
            () => observer.chunk(chunk),
            (error) => observer.fault(error),
          ),
      );
      return outgoing;
    });
  }

  released(): void {
    this.observer.released();
  }

  chunk(bytes: Body): void {
    if (!this.stream?.copy) this.observer.chunk(bytes);
  }

  end(flaw?: Reason): MaybePromise<void> {
    const answer = this.stream && this.body!.toAnswer(undefined, { asText: false, afterHead: true });
    return this.observer.end(flaw ?? answer?.flaw ?? (answer && this.streamFlaw(answer)));
  }

  abort(): void {
    this.observer.abort();
  }

  fault(error: unknown): void {
    this.observer.fault(error);
  }

  private takeBody(failure: { readonly error: unknown } | undefined): void {
    const { ctx, observer } = this;
    const body = new ReturnedBody(ctx, this.state, failure, observer.keepsHidden);
    this.body = body;
    const { value } = body;
    if (body.isStream) {
      const copy = isNodeStream(value) ? new StreamCopy(value, (bytes) => observer.wants(bytes)) : undefined;
      this.stream = { head: new LateHead(ctx.res), copy };
    } else if (!failure && value !== undefined && value !== null) observer.onResult?.(value);
  }

  private noteLateHead(): void {
    const later = this.stream?.head.changes();
    if (later) this.observer.amend(later);
  }

  private streamFlaw({ fate }: Answer): Reason | undefined {
    if (!this.stream) return undefined;
    const { head, copy } = this.stream;
    if (head.isUnclear) return 'edited';
    // Of a web stream there is no copy, only what goes out.
    if (!copy) return fate === 'same' ? undefined : 'edited';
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
