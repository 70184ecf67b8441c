import { snapshot } from '../../cache/copy.js';
import type { Reason } from '../../cache/events.js';
import type { Entry } from '../../stores/contract.js';
import { exceeds } from '../../support/bytes.js';
import { after } from '../../support/clock.js';
import { causedBy } from '../../support/errors.js';
import { andThen, type MaybePromise } from '../../support/maybe.js';
import { type Finish, leave, type Observer, type Pending, statusOfError } from '../exchange.js';
import type { Body } from '../protocol/body.js';
import { forwarded, servedOnError, setCacheStatus } from '../protocol/cache-status.js';
import { decode } from '../protocol/codings.js';
import { clientHas, isConditional, makeNotModified, swapValidators } from '../protocol/conditional.js';
import { freshen } from '../protocol/freshness.js';
import type { Head } from '../protocol/head.js';
import { markPrivate } from '../request/audience.js';
import { Allowance } from '../response/allowance.js';
import { HeaderWatch } from '../response/header-watch.js';
import { applyHeaders, type Form, formFor, present } from '../response/present.js';
import { type Content, headOf, type StoredResponse, toStored, validatorsOf } from '../response/stored.js';
import { type Kept, Load } from './load.js';
import type { Reader, RouteFlight } from './reader.js';

/** A stream of unknown length may never end, so others wait only this long for it. */
const STREAM_PATIENCE_MS = 500;

/** Follows the handler's answer to a miss, hands it to the load, and decides what the client gets. */
export class Recorder implements Observer {
  readonly onResult: ((value: unknown) => void) | undefined;
  private readonly load: Load;
  private readonly watch: HeaderWatch;
  private readonly allowance: Allowance;
  /** The stale response whose validators the handler was given. */
  private readonly revalidating: StoredResponse | undefined;
  private readonly restoreValidators: (() => void) | undefined;
  private final: Head | undefined;
  private result: { head: Head; content: Content } | Reason | undefined;
  private chunks: Buffer[] | undefined;
  private length = 0;
  private storing: MaybePromise<unknown>;
  private cancelTimer: (() => void) | undefined;
  private aside = false;

  constructor(
    private readonly read: Reader,
    flight: RouteFlight | undefined,
    stale: Entry | undefined,
  ) {
    const { route, exchange, state } = read;
    const { req } = exchange;
    this.load = new Load(read, flight, stale);
    this.watch = new HeaderWatch(exchange.res);
    this.allowance = new Allowance(route.core.shared, route.maxBodySize);
    this.revalidating = route.byHeaders ? (stale?.value as StoredResponse | undefined) : undefined;
    if (this.revalidating || isConditional(req.headers))
      this.restoreValidators = swapValidators(req, this.revalidating && validatorsOf(this.revalidating));
    this.onResult = route.keepsResult ? (value) => this.keepResult(value) : undefined;
    if (state?.refresh) state.refresh.reached = true;
  }

  get listening(): boolean {
    return this.chunks !== undefined || this.storing !== undefined;
  }

  stepAside(): void {
    if (this.aside) return;
    this.head();
    this.aside = this.load.ended = true;
    this.load.flight?.land();
  }

  /** Nothing need flow to a client who has this answer already, and whole it can be stored and answered with 304. */
  gathers(bytes: number): boolean {
    if (this.load.ended) return false;
    const head = this.head();
    return (
      clientHas(this.read.exchange.req, head.status, (name) => head.get(name)) &&
      !this.load.refusal(head) &&
      !this.allowance.growTo(bytes)
    );
  }

  whole(body: () => Body | undefined): MaybePromise<Finish> {
    this.allowance.release();
    return andThen(
      this.screen(),
      (other) => other ?? andThen(this.keep(this.head(), body), (kept) => this.answerFrom(kept)),
    );
  }

  open(): MaybePromise<Finish> {
    return andThen(this.screen(), (other) => {
      if (other) return other;
      const head = this.head();
      const tooMuch = this.allowance.growTo(head.declaredLength || 1);
      if (tooMuch) return this.refuse(tooMuch, head);
      this.chunks = [];
      const { flight } = this.load;
      if (flight && !head.declaredLength) {
        this.cancelTimer = after(this.read.route.core.clock, STREAM_PATIENCE_MS, () => flight.land('stream'));
      }
      return this.asItIs(undefined);
    });
  }

  failed(error: unknown): MaybePromise<Finish> {
    if (this.aside) return leave;
    this.head();
    this.stopRecording();
    const status = statusOfError(error);
    if (this.read.state?.refresh) this.read.state.refresh.error = error;
    return andThen(this.load.fallBack(status, error), (entry) => {
      if (entry) return this.replace(entry, servedOnError(status));
      const label: Finish = () => void setCacheStatus(this.read.exchange.res, forwarded(this.read.forward, 'error'));
      return andThen(this.load.refuse('error', status), () => label);
    });
  }

  chunk(bytes: Buffer): void {
    if (!this.chunks) return;
    const tooMuch = this.allowance.growTo((this.length += bytes.length));
    if (tooMuch) return this.giveUp(tooMuch);
    // The writer may reuse its buffer.
    this.chunks.push(Buffer.from(bytes));
    // The client has it all now, and may hang up before the handler gets to end the response.
    if (this.length === this.head().declaredLength) void this.end();
  }

  end(): Pending {
    const { chunks } = this;
    if (chunks) {
      this.stopRecording();
      // An error handler that ends a half-sent answer shows itself by the status that it tries to set.
      if (this.read.exchange.res.statusCode !== this.head().status) this.load.end('incomplete');
      else this.storing = this.keep(this.head(), () => Buffer.concat(chunks));
    }
    return andThen(this.storing, () => undefined);
  }

  abort(): void {
    if (this.storing === undefined) this.giveUp('incomplete');
  }

  private head(): Head {
    if (!this.final) {
      this.restoreValidators?.();
      this.final = this.watch.stop();
    }
    return this.final;
  }

  /** Settles an answer, whole or streamed, whose body is not wanted. Gives nothing for one that may be stored. */
  private screen(): MaybePromise<Finish | undefined> {
    if (this.aside) return leave;
    const head = this.head();
    if (this.load.ended) return this.asItIs('incomplete');
    if (head.status === 304 && this.revalidating) return this.revalidated(freshen(headOf(this.revalidating), head));
    const stale = this.load.fallBack(head.status, undefined);
    if (!stale) return this.refuseIfUnstorable(head);
    return stale.then((entry) =>
      entry ? this.replace(entry, servedOnError(head.status)) : this.refuseIfUnstorable(head),
    );
  }

  private refuseIfUnstorable(head: Head): MaybePromise<Finish> | undefined {
    const refusal = this.load.refusal(head) ?? (typeof this.result === 'string' ? this.result : undefined);
    return refusal && this.refuse(refusal, head);
  }

  /** A miss is sent from its entry where it can be, so that it has the ETag and coding of the hits that follow. */
  private answerFrom({ entry, reason }: Kept): MaybePromise<Finish> {
    if (!entry || this.result || this.head().has('content-encoding')) return this.asItIs(reason);
    const { res } = this.read.exchange;
    return this.read.reply(entry, this.formOf(entry), forwarded(this.read.forward, reason), () => {
      if (res.hasHeader('transfer-encoding')) res.removeHeader('transfer-encoding');
    });
  }

  private keep(head: Head, getBody: () => Body | undefined): MaybePromise<Kept> {
    const { load, result } = this;
    if (typeof result === 'object') return load.keep(result.head, result.content);
    const body = getBody();
    const { maxBodySize, compress } = this.read.route;
    if (head.contradicts(body)) {
      load.end('incomplete');
      return { reason: 'incomplete' };
    }
    if (body !== undefined && exceeds(body, maxBodySize))
      return andThen(load.refuse('too-large', head.status), () => ({ reason: 'too-large' }));
    this.storing = true;
    return andThen(compress ? decode(head, body, maxBodySize) : { body }, (content) => load.keep(head, content));
  }

  /** The handler has confirmed the stale entry with a 304, which the client did not ask for and must not get. */
  private revalidated(head: Head): MaybePromise<Finish> {
    const { route, exchange, forward } = this.read;
    const content = this.revalidating!;
    const refusal = this.load.refusal(head);
    const kept = refusal
      ? andThen(this.load.refuse(refusal, head.status), (): Kept => ({ reason: refusal }))
      : this.load.keep(head, content);
    return andThen(kept, ({ entry, reason }) => {
      const cacheStatus = forwarded(forward, reason, true);
      if (entry) return this.replace(entry, cacheStatus);
      return () => {
        const stored = toStored(head, content, false);
        this.watch.rollBack();
        applyHeaders(exchange.res, stored);
        setCacheStatus(exchange.res, cacheStatus);
        return present(route, exchange, stored, undefined);
      };
    });
  }

  private replace(entry: Entry, cacheStatus: string): MaybePromise<Finish> {
    return this.read.reply(entry, this.formOf(entry), cacheStatus, (stored) => {
      this.watch.rollBack();
      this.read.restore(entry, stored);
    });
  }

  private refuse(reason: Reason, head: Head): MaybePromise<Finish> {
    this.allowance.release();
    return andThen(this.load.refuse(reason, head.status), () => this.asItIs(reason));
  }

  /** The handler's own answer. It did not see the client's validators, so those are checked here. */
  private asItIs(reason: Reason | undefined): Finish {
    const { route, exchange, forward } = this.read;
    const { req, res } = exchange;
    return () => {
      const notModified = makeNotModified(req, res, res.statusCode);
      if (notModified && this.chunks) this.giveUp((reason = 'too-large'));
      setCacheStatus(res, forwarded(forward, reason));
      if (route.audience.personal) markPrivate(res);
      return notModified ? { status: 304 } : undefined;
    };
  }

  private formOf(entry: Entry): Form {
    const form = formFor(this.read.route, this.read.exchange, entry.value as StoredResponse);
    return form === 'handler' ? undefined : form;
  }

  private keepResult(value: unknown): void {
    const { core, maxBodySize } = this.read.route;
    try {
      const result = snapshot(value);
      this.result = result.size > maxBodySize ? 'too-large' : { head: this.watch.read(), content: { result } };
    } catch (error) {
      const what = `${this.read.label} has keep: 'result', but its result cannot be copied. Send plain data`;
      core.reportOnce(this.read.label, () => causedBy('KEEPFRESH_UNCOPYABLE', what, error));
      this.result = 'uncopyable';
    }
  }

  private giveUp(reason: Reason): void {
    this.stopRecording();
    this.load.end(reason);
  }

  private stopRecording(): void {
    this.chunks = undefined;
    this.allowance.release();
    this.cancelTimer?.();
  }
}
