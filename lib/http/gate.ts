/*
 * The gate stands between the application and Node's response. It has two jobs: it shows the response to a recorder
 * before any of it leaves, and it holds the response back until its holds have settled.
 *
 * A response has one gate, however many features use it. For a request that may write, it is installed on arrival,
 * below all middleware. The one exception is a recorder that must see the response before some middleware which has
 * wrapped `res.end` since, such as compression. That recorder gets a gate of its own, which has no holds.
 *
 *     stage       a call of writeHead, write or end                next
 *     gathering   is kept, and nothing has left                    waiting, at the end or once it is not worth keeping more
 *     waiting     is kept, while the recorder and the holds work   flowing, closed or replaced
 *     flowing     passes, and the recorder gets a copy             waiting, for the last byte and the end
 *     closed      passes: the response has ended
 *     replaced    is dropped: the recorder has sent another response
 */
import { Buffer } from 'node:buffer';
import { errorMonitor } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import { DEFAULT_MAX_BODY_SIZE } from '../support/limits.js';
import { isPromise, type MaybePromise, noop, orElse } from '../support/maybe.js';
import type { Reason } from '../support/result.js';
import { onClose } from './exchange.js';
import { deferClose, HeldOutput, type WriterName } from './held-output.js';
import { hasTrailers, sendBytes, setHeaders } from './node-response.js';
import { type Body, join, toBody } from './protocol/body.js';
import type { Outgoing, Recorder } from './recording.js';
import { RequestState } from './request-state.js';

type Stage = 'gathering' | 'waiting' | 'flowing' | 'closed' | 'replaced';
type Writers = Record<WriterName, (...args: unknown[]) => unknown>;
type Send = (res: ServerResponse, outgoing: Outgoing) => void;

/** Work that must be done before the client has the response. */
export interface Hold {
  /** Called before the first byte leaves and, for a stream, again before the last. It must not reject. */
  beforeLeaving(status: number, isComplete: boolean): Promise<unknown> | undefined;
  /** Whether it wants the response in one piece, though it is written in several. */
  wantsWhole?(): boolean;
  /** The client has gone or the stream has broken. */
  abort?(): void;
}

const LOWEST = new RequestState<Gate>('gate');

export class Gate {
  /** False if middleware below it may still be at work when it lets the response go. */
  readonly isLowest: boolean;
  private stage: Stage = 'gathering';
  private held: HeldOutput | undefined;
  private recorder: Recorder | undefined;
  private send: Send = sendBytes;
  private readonly holds: Hold[] = [];
  private promises: Promise<unknown>[] = [];
  private isListening = false;
  /** The bytes that have been let through. */
  private sent = 0;
  /** The methods that middleware had put on the response. The others are its prototype's, which Express swaps. */
  private readonly below: Partial<Writers> = {};
  private readonly own: Omit<Writers, 'flush'>;

  private constructor(
    private readonly res: ServerResponse,
    isFirst: boolean,
  ) {
    const writers = res as unknown as Writers;
    for (const name of WRITERS) if (Object.hasOwn(res, name)) this.below[name] = writers[name];
    this.isLowest = isFirst || !this.below.end;
    this.own = {
      writeHead: this.writeHead.bind(this),
      write: this.write.bind(this),
      end: this.end.bind(this),
      flushHeaders: this.flushHeaders.bind(this),
    };
    Object.assign(writers, this.own);
    // Compression middleware adds this one.
    if (this.below.flush) writers.flush = this.flush.bind(this);
  }

  /** The gate of a response. `isFirst` says that no middleware has run yet. */
  static of(req: IncomingMessage, res: ServerResponse, isFirst = false): Gate {
    return LOWEST.of(req) ?? LOWEST.set(req, new Gate(res, isFirst));
  }

  /** Shows the recorder what the code that runs from now on writes to the response. */
  static record(req: IncomingMessage, res: ServerResponse, recorder: Recorder, send: Send = sendBytes): Gate {
    const lowest = Gate.of(req, res);
    const gate = lowest.isFreeForRecorder() ? lowest : new Gate(res, false);
    gate.recorder = recorder;
    gate.send = send;
    gate.listen();
    return gate;
  }

  /** Whether anything has been written to the response. */
  get used(): boolean {
    return this.held !== undefined || this.stage !== 'gathering';
  }

  /** The hold that was added last runs first. */
  hold(hold: Hold): void {
    this.holds.unshift(hold);
    this.listen();
  }

  holdUntil(promise: Promise<unknown>): void {
    if (this.stage !== 'closed') this.promises.push(promise);
  }

  /** Lets a hold change the headers of the response that it is holding, unless they have left. */
  editHeaders(edit: () => void): void {
    this.held?.reveal();
    if (!this.res.headersSent) edit();
    this.held?.disguise();
  }

  private isFreeForRecorder(): boolean {
    const { own } = this;
    const { writeHead, write, end } = this.res as unknown as Writers;
    return (
      !this.used && !this.recorder?.active && writeHead === own.writeHead && write === own.write && end === own.end
    );
  }

  private listen(): void {
    if (this.isListening) return;
    this.isListening = true;
    const { res } = this;
    const abort = (): void => {
      void this.tell((recorder) => recorder.abort());
      for (const hold of this.holds) hold.abort?.();
    };
    // The response of a source that fails may be left open, or be ended with only a part.
    res.on('pipe', (source: Readable) => source.once(errorMonitor, abort));
    onClose(res, () => this.held?.ended || this.stage === 'closed' || this.stage === 'replaced' || abort());
  }

  private writeHead(...args: unknown[]): unknown {
    const { res } = this;
    const [status, second, third] = args as [number, unknown, unknown];
    // Node refuses a status out of this range with its own error.
    if (!(status >= 100 && status <= 999) || !this.keepsCalls()) return this.forward('writeHead', args);
    if (this.held) return res;
    res.statusCode = status;
    if (typeof second === 'string') res.statusMessage = second;
    setHeaders(res, typeof second === 'string' ? third : (third ?? second));
    this.held = new HeldOutput(res);
    this.held.add('writeHead');
    void this.tell((recorder) => recorder.headersFixed?.());
    this.held.disguise();
    return res;
  }

  private write(...args: unknown[]): unknown {
    const chunk = toBody(args[0], args[1]);
    // Without a chunk, Node refuses the call with its own error.
    if (chunk === undefined) return this.forward('write', args);
    const isKept = this.keepsCalls();
    if (!isKept && this.stage !== 'replaced' && !this.completesLength(chunk)) {
      this.copy(chunk);
      return this.forward('write', args);
    }
    callBack(args);
    if (this.stage === 'replaced' || this.held?.ended) return true;

    const held = this.keep();
    // The callback has been called, so the writer may reuse its buffer.
    const own = typeof chunk === 'string' ? chunk : Buffer.from(chunk);
    held.add('write', typeof args[0] === 'string' ? args.filter((arg) => typeof arg === 'string') : [own], own);
    if (this.stage === 'waiting') return !held.full;
    if (this.stage === 'flowing') return this.wait(held, undefined, true, () => this.proceed(held));
    held.reveal();
    if (!this.gathers(held)) return this.decide(held);
    held.disguise();
    return true;
  }

  private end(...args: unknown[]): unknown {
    const chunk = args[0] && typeof args[0] !== 'function' ? toBody(args[0], args[1]) : '';
    if (this.stage === 'replaced' || this.held?.ended) {
      callBack(args);
      return this.res;
    }
    if (chunk === undefined) return this.forward('end', args);
    if (!this.keepsCalls() && (this.stage === 'closed' || this.isIdle)) {
      this.stage = 'closed';
      return this.forward('end', args);
    }
    const held = this.keep();
    held.add('end', args, chunk);
    if (this.stage === 'waiting') held.disguise();
    else if (this.stage === 'gathering') this.decide(held);
    else this.proceed(held);
    return this.res;
  }

  private flushHeaders(): void {
    if (this.keepsCalls()) this.keepFlush('flushHeaders');
    else if (this.stage !== 'replaced') this.forward('flushHeaders', []);
  }

  private flush(): void {
    if (this.held) this.keepFlush('flush');
    else this.forward('flush', []);
  }

  private keepFlush(name: WriterName): void {
    if (this.held?.ended) return;
    const held = this.keep();
    held.add(name);
    if (this.stage === 'gathering') this.decide(held);
  }

  private forward(name: WriterName, args: unknown[]): unknown {
    const { res } = this;
    return (this.below[name] ?? (Reflect.getPrototypeOf(res) as Writers)[name]).apply(res, args);
  }

  private get isIdle(): boolean {
    return !this.recorder?.active && this.holds.length === 0 && this.promises.length === 0;
  }

  private get declaredLength(): number {
    return Number(this.res.getHeader('content-length'));
  }

  private keepsCalls(): boolean {
    if (this.stage === 'gathering' && !this.held && (this.isIdle || this.res.headersSent)) {
      // Either nobody wants this response, or its headers have left past the gate.
      if (this.recorder?.active) void this.tell((recorder) => recorder.abort());
      this.recorder = undefined;
      this.stage = 'flowing';
    }
    return this.stage === 'gathering' || this.stage === 'waiting';
  }

  /** With a length, the client has the whole response at the last byte and not at the end. */
  private completesLength(chunk: Body): boolean {
    if (this.stage !== 'flowing' || (this.holds.length === 0 && this.promises.length === 0)) return false;
    return chunk.length > 0 && this.sent + Buffer.byteLength(chunk) === this.declaredLength;
  }

  private gathers({ bytes }: HeldOutput): boolean {
    if (this.recorder?.active && this.tell((recorder) => recorder.gathers?.(bytes))) return true;
    if (this.holds.length === 0 || bytes > DEFAULT_MAX_BODY_SIZE) return false;
    return bytes < this.declaredLength || this.holds.some((hold) => hold.wantsWhole?.());
  }

  private keep(): HeldOutput {
    if (this.held) return this.held;
    const { res } = this;
    if (this.stage === 'gathering' && res.writeHead !== this.own.writeHead) {
      // Node would call this now, and middleware that has hooked it may still add headers. The call is not one to repeat.
      res.writeHead(res.statusCode);
      (this.held as HeldOutput | undefined)?.reveal();
    }
    this.held = this.newOutput();
    return this.held;
  }

  /** Middleware below, such as compression, may write what it has been given at any later time. */
  private newOutput(): HeldOutput {
    return new HeldOutput(this.res, this.stage === 'flowing' && Boolean(this.below.write ?? this.below.end));
  }

  /** Asks the recorder, then sends what it offers or lets the handler's response go on. Says whether to go on writing. */
  private decide(held: HeldOutput): boolean {
    const { res } = this;
    const { ended: isWhole, writing } = held;
    held.reveal();
    if (!this.recorder?.active) this.recorder = undefined;
    const deciding = this.tell((recorder) =>
      isWhole
        ? recorder.whole({ body: join(held.chunks), writing, change: 'same', refusal: this.refusal })
        : recorder.open(writing),
    );
    return this.wait(held, deciding, isWhole || held.bytes === this.declaredLength, (finish) => {
      const outgoing = finish && (this.tell(finish) as Outgoing | undefined);
      // The hooks on `writeHead` above the gate have run already.
      res.writeHead = this.own.writeHead as typeof res.writeHead;
      try {
        if (outgoing) return this.replace(held, outgoing);
        return isWhole ? this.replay(held, 'closed') : this.proceed(held);
      } finally {
        void this.tell((recorder) => recorder.released?.());
      }
    });
  }

  /** Lets a stream go on. Its end waits once more, since the handler may write to the database until then. */
  private proceed(held: HeldOutput): boolean {
    for (const chunk of held.chunks) this.copy(chunk);
    if (!held.ended) return this.replay(held, 'flowing');
    const end = held.calls.pop()!;
    this.replay(held, 'flowing');
    const last = this.newOutput();
    last.add('end', end.args);
    const ending = this.tell((recorder) => recorder.end?.(this.refusal));
    return this.wait(last, ending, true, () => this.replay(last, 'closed'));
  }

  /** Goes on with `next` once the recorder's work and then each hold have settled. */
  private wait<T>(held: HeldOutput, work: MaybePromise<T>, isComplete: boolean, next: (value: T) => boolean): boolean {
    [this.stage, this.held] = ['waiting', held];
    const hasHolds = this.holds.length > 0 || this.promises.length > 0;
    const waiting = hasHolds ? this.runHolds(work, held.status, isComplete) : work;
    if (!isPromise(waiting)) return next(waiting);
    held.disguise();
    const allowClose = held.ended ? deferClose(this.res) : noop;
    void waiting.then((value) => {
      try {
        held.reveal();
        if (next(value) && held.full) this.res.emit('drain');
      } catch (error) {
        // Node or outer middleware has refused the handler's own call, too late to throw at the handler.
        this.res.destroy(error as Error);
      }
      allowClose();
    });
    return !held.full;
  }

  private async runHolds<T>(work: MaybePromise<T>, status: number, isComplete: boolean): Promise<T> {
    const value = isPromise(work) ? await work : work;
    for (const hold of this.holds) {
      const holding = hold.beforeLeaving(status, isComplete);
      if (holding) await holding;
    }
    while (this.promises.length > 0) await Promise.allSettled(this.promises.splice(0));
    return value;
  }

  /** Makes the calls that were kept. False if the writer should wait for "drain". */
  private replay({ calls }: HeldOutput, stage: Stage): boolean {
    [this.stage, this.held] = [stage, undefined];
    let isReady = true;
    for (const { name, args } of calls) {
      const returned = this.forward(name, name === 'writeHead' ? [this.res.statusCode] : args);
      if (name === 'write') isReady = returned !== false;
    }
    return isReady;
  }

  private replace(held: HeldOutput, outgoing: Outgoing): boolean {
    const { res, own } = this;
    const { write, end } = res;
    const callback = held.ended && held.calls.at(-1)!.args.find((arg) => typeof arg === 'function');
    if (callback) res.once('finish', callback as () => void);
    [this.stage, this.held] = ['closed', undefined];
    // Past inner middleware, which has had its turn.
    Object.assign(res, { write: own.write, end: own.end });
    this.send(res, outgoing);
    if (held.ended) return true;
    // The handler is still writing a response that nobody will get.
    Object.assign(res, { write, end }).on('error', noop);
    this.stage = 'replaced';
    return true;
  }

  private copy(chunk: Body): void {
    if (chunk.length === 0 || this.stage === 'closed') return;
    this.sent += Buffer.byteLength(chunk);
    void this.tell((recorder) => recorder.chunk?.(chunk));
  }

  private get refusal(): Reason | undefined {
    return hasTrailers(this.res) ? 'stream' : undefined;
  }

  /** An error of the recorder's gives `undefined`, and leaves the response to go on as it is. */
  private tell<T>(call: (recorder: Recorder) => MaybePromise<T>): MaybePromise<T | undefined> {
    const { recorder } = this;
    if (!recorder) return undefined;
    return orElse<T | undefined>(
      () => call(recorder),
      (error) => void recorder.onError(error),
    );
  }
}

const WRITERS: readonly WriterName[] = ['writeHead', 'write', 'end', 'flushHeaders', 'flush'];

function callBack(args: readonly unknown[]): void {
  const callback = args.find((arg) => typeof arg === 'function') as (() => void) | undefined;
  if (callback) process.nextTick(callback);
}
