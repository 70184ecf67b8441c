import { Buffer } from 'node:buffer';
import type { Reason } from '../../cache/monitoring/events.js';
import { exceeds } from '../../support/bytes.js';
import { after } from '../../support/clock.js';
import { andThen, type MaybePromise, noop, orElse } from '../../support/maybe.js';
import type { Answer, Fate, Finish, Given, HandlerObserver, Reply, Writing } from '../answer.js';
import { statusOfError } from '../exchange.js';
import type { Body } from '../protocol/body.js';
import { type Forward, forwarded, setCacheStatus } from '../protocol/cache-status.js';
import { decode } from '../protocol/codings.js';
import { clientHas } from '../protocol/conditional.js';
import { Head } from '../protocol/head.js';
import { HeaderWatch } from '../response/capture/header-watch.js';
import { RecordingBudget } from '../response/capture/recording-budget.js';
import { StreamRecording } from '../response/capture/stream-recording.js';
import { ResultCapture } from '../response/content.js';
import { formFor, presentAsItIs } from '../response/present.js';
import type { StoredResponse } from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';
import type { Kept, Load } from './load.js';
import { EntryReply } from './reply.js';
import { type Substitute, Substitutes } from './substitutes.js';
import type { Visit } from './visit.js';

/** A stream of unknown length may never end, so others wait only this long for it. */
const STREAM_PATIENCE_MS = 500;

/** Follows the handler's answer to a miss, hands it to the load, and decides what the client gets. */
export class Recorder implements HandlerObserver {
  active = true;
  readonly keepsHidden: boolean;
  readonly onResult: ((value: unknown) => void) | undefined;
  private readonly watch: HeaderWatch;
  private readonly budget: RecordingBudget;
  private readonly result: ResultCapture | undefined;
  private readonly substitutes: Substitutes;
  /** The head as `screen` passed it. On Koa that comes before outer middleware, which is not the handler. */
  private screened: Head | undefined;
  private stream: StreamRecording | undefined;
  /** The storing of a stream, which can begin before its end. */
  private streamStored: MaybePromise<void> = undefined;

  constructor(
    private readonly visit: Visit,
    private readonly load: Load,
    private readonly forward: Forward,
  ) {
    const { route, exchange, refresh } = visit;
    this.watch = new HeaderWatch(exchange.res);
    this.budget = new RecordingBudget(route.core.shared, route.maxBodySize);
    this.substitutes = new Substitutes(visit, load, this.watch, forward);
    this.keepsHidden = !route.core.settings.store.serializes;
    if (route.keepsResult || exchange.wrapsResult) {
      this.result = new ResultCapture(route.core, this.watch, route.keepsResult, () => visit.label);
    }
    this.onResult = this.result?.take;
    if (refresh) refresh.reached = true;
  }

  stepAside(): void {
    this.head();
    this.active = false;
    this.load.dismissWaiters();
  }

  headed(): void {
    const head = this.head();
    const refusal = this.substitutes.confirmsStale(head) ? undefined : this.load.refusal(head);
    if (refusal) this.load.dismissWaiters(refusal);
  }

  returned(failure?: { readonly error: unknown }): MaybePromise<Reply | undefined> {
    const { route, exchange, refresh } = this.visit;
    if (failure) {
      if (refresh) refresh.error = failure.error;
      this.watch.amend(new Head(statusOfError(failure.error), undefined, [], []));
    }
    return andThen(this.screen(failure, failure && refusalOfError(route, failure.error)), (substitute) => {
      if (!substitute) {
        // For outer middleware to log. The last word is said as the answer leaves.
        if (!exchange.res.headersSent) setCacheStatus(exchange.res, forwarded(this.forward, this.load.outcome?.reason));
        return undefined;
      }
      this.active = false;
      const reply = substitute();
      return andThen(this.load.release(), () => reply);
    });
  }

  wants(bytes: number): boolean {
    return !this.load.outcome && !this.budget.growTo(bytes);
  }

  amend(later: Head): void {
    this.watch.amend(later);
  }

  /** Nothing need flow to a client who has this answer already, and whole it can be stored and answered with 304. */
  gathers(bytes: number): boolean {
    const head = this.head();
    const isKnown = clientHas(this.visit.exchange.req, head.status, (name) => head.get(name));
    return isKnown && !this.load.refusal(head) && this.wants(bytes);
  }

  whole(answer: Answer): MaybePromise<Finish> {
    this.budget.release();
    return andThen(this.screen(undefined, answer.flaw), (substitute) => {
      if (substitute) return () => substitute().present();
      if (this.load.outcome) return this.asItIs();
      return andThen(this.keep(answer), (kept) => this.answerFrom(kept, answer.fate));
    });
  }

  open(writing: Writing, given?: Given): MaybePromise<Finish> {
    const { route, exchange } = this.visit;
    const { declaredLength } = this.head();
    return andThen(this.screen(undefined, this.budget.growTo(declaredLength || 1)), (substitute) => {
      if (substitute) return () => substitute().present();
      if (this.load.outcome) return this.asItIs();
      const dismiss = (): void => this.load.dismissWaiters('stream');
      const cancelTimer = declaredLength ? noop : after(route.core.clock, STREAM_PATIENCE_MS, dismiss);
      this.stream = new StreamRecording(writing, given, exchange.res.statusCode, cancelTimer);
      return this.asItIs();
    });
  }

  released(): void {
    if (!this.stream) this.budget.release();
    void this.load.release();
  }

  chunk(chunk: Body): void {
    const { stream } = this;
    if (!stream) return;
    const tooMuch = this.budget.growTo(stream.length + Buffer.byteLength(chunk));
    if (tooMuch) return this.giveUp(tooMuch);
    stream.add(chunk);
    // The client has it all now, and may hang up before the handler gets to end the response.
    if (stream.length === this.head().declaredLength)
      void orElse(
        () => this.end(),
        (error) => this.fault(error),
      );
  }

  end(flaw?: Reason): MaybePromise<void> {
    const { stream, load } = this;
    if (!stream) return this.streamStored;
    this.stopRecording();
    // An error handler that ends a half-sent answer shows itself by the status that it tries to set.
    const isBroken = this.visit.exchange.res.statusCode !== stream.status;
    const refusal = flaw ?? (isBroken ? 'incomplete' : load.refusal(this.head()));
    if (refusal) return load.end(refusal);
    this.streamStored = andThen(this.keep(stream.toAnswer()), () => load.release());
    return this.streamStored;
  }

  abort(): void {
    if (this.active && this.streamStored === undefined) this.giveUp('incomplete');
  }

  fault(error: unknown): void {
    this.visit.route.core.reportFault(error);
    this.active = false;
    this.giveUp('error');
  }

  private head(): Head {
    this.substitutes.restoreValidators();
    return this.watch.stop();
  }

  /** Gives the entry that takes the answer's place, if one does. Else it ends the load if the answer cannot be stored. */
  private screen(
    failure: { readonly error: unknown } | undefined,
    flaw: Reason | undefined,
  ): MaybePromise<Substitute | undefined> {
    const { load } = this;
    const head = this.head();
    if (load.outcome) return undefined;
    const isNew = head !== this.screened;
    this.screened = head;
    return andThen(isNew ? this.substitutes.find(head, failure?.error) : undefined, (substitute) => {
      if (substitute) return substitute;
      const refusal = (isNew ? load.refusal(head) : undefined) ?? flaw;
      if (!refusal) return undefined;
      return andThen(load.refuse(failure && refusal === 'status' ? 'error' : refusal, head.status), () => undefined);
    });
  }

  private keep(answer: Answer): MaybePromise<Kept> {
    const { load } = this;
    const { body, writing, given } = answer;
    const { maxBodySize, compress } = this.visit.route;
    const head = this.head();
    const refuse = (reason: Reason): MaybePromise<Kept> =>
      andThen(load.refuse(reason, head.status), () => ({ reason }));
    if (given?.kind !== 'error' && head.contradicts(body)) {
      load.end('incomplete');
      return { reason: 'incomplete' };
    }
    if (!this.result?.isTaken && body !== undefined && exceeds(body, maxBodySize)) return refuse('too-large');
    if (!this.result?.isTaken && body === undefined && given?.kind === 'json') return refuse('uncopyable');
    return andThen(compress ? decode(head, body, maxBodySize) : { body }, (decoded) => {
      const result = this.result?.outcome(decoded.body);
      if (!result)
        return load.keep(head, {
          body: decoded.body,
          gzip: decoded.gzip,
          br: decoded.br,
          decoded: decoded.decoded,
          writing,
          given,
        });
      if (typeof result === 'string') return refuse(result);
      return result.content.result!.size > maxBodySize ? refuse('too-large') : load.keep(result.head, result.content);
    });
  }

  /** A miss is sent from its entry where it can be, so that it has the ETag and coding of the hits that follow. */
  private answerFrom({ found, reason }: Kept, fate: Fate): MaybePromise<Finish> {
    const { route, exchange } = this.visit;
    const stored = found?.entry.value as StoredResponse | undefined;
    if (!stored || stored.result || this.head().has('content-encoding')) return this.asItIs();
    if (fate !== 'same' || stored.body === undefined) return this.asItIs(fate === 'recoded' ? stored : undefined);
    return andThen(EntryReply.for(this.visit, found!, formFor(route, exchange, stored)), (reply) => () => {
      if (exchange.res.hasHeader('transfer-encoding')) exchange.res.removeHeader('transfer-encoding');
      setCacheStatus(exchange.res, forwarded(this.forward, reason));
      return reply.present();
    });
  }

  private asItIs(stored?: StoredResponse): Finish {
    const { route, exchange } = this.visit;
    return () => {
      const notModified = presentAsItIs(route, exchange, stored);
      if (notModified && this.stream) this.giveUp('too-large');
      setCacheStatus(exchange.res, forwarded(this.forward, this.load.outcome?.reason));
      return notModified;
    };
  }

  private giveUp(reason: Reason): void {
    this.stopRecording();
    this.load.end(reason);
  }

  private stopRecording(): void {
    this.stream?.cancelTimer();
    this.stream = undefined;
    this.budget.release();
  }
}

/** Koa answers a thrown error with the error's own headers, in place of those that `ttl: 'headers'` goes by. */
function refusalOfError(route: CachedRoute, error: unknown): Reason | undefined {
  const { headers } = Object(error) as { headers?: object };
  const isPlain = error instanceof Error && statusOfError(error) < 500 && Object.keys(headers ?? {}).length === 0;
  return isPlain && !route.byHeaders ? undefined : 'error';
}
