import { Buffer } from 'node:buffer';
import { errorMonitor } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import type { Reason } from '../../../cache/monitoring/events.js';
import { isPromise, type MaybePromise, noop, orElse } from '../../../support/maybe.js';
import type { Answer, Finish, Observer, Outgoing } from '../../answer.js';
import { onClose } from '../../exchange.js';
import { type Body, join, toBody } from '../../protocol/body.js';
import type { Method, Writers } from '../../protocol/writers.js';
import { deferClose, seemEnded } from './disguise.js';
import { HeldOutput } from './held-output.js';
import { hasTrailers, sendBytes, setHeaders } from './node-response.js';

/**
 * - `gathering`: nothing has gone out, and the observer has not been asked.
 * - `deciding`: the observer has been asked, and writes queue up.
 * - `flowing`: writes pass through, and the observer gets a copy.
 * - `passing`: the capture is out of the way.
 * - `replaced`: another answer has been sent, and writes are dropped.
 */
type Stage = 'gathering' | 'deciding' | 'flowing' | 'passing' | 'replaced';

/**
 * Sits between a handler and its Node response, so that an observer sees the answer before any of it leaves.
 * Inner middleware wraps the capture and outer middleware is wrapped by it.
 */
export class ResponseCapture {
  private stage: Stage = 'gathering';
  /** Exists from when the head is fixed until it has been handed on, and again while the end of a stream waits. */
  private held: HeldOutput | undefined;
  private readonly outer: Writers;
  private readonly ownWriteHead: Method;

  constructor(
    private readonly res: ServerResponse,
    private readonly observer: Observer,
    private readonly send: (res: ServerResponse, outgoing: Outgoing) => void = sendBytes,
    private readonly writers: Writers = res as unknown as Writers,
  ) {
    const { writeHead, write, end, flushHeaders, flush } = writers;
    this.outer = { writeHead, write, end, flushHeaders, flush };
    this.ownWriteHead = this.writeHead.bind(this);
    writers.writeHead = this.ownWriteHead;
    writers.write = this.write.bind(this);
    writers.end = this.end.bind(this);
    writers.flushHeaders = this.flushHeaders.bind(this);
    if (flush) writers.flush = this.flush.bind(this);
    // The response of a source that fails may be left open, or be ended with only a part.
    const abort = (): void => void this.tell(() => observer.abort());
    res.on('pipe', (source: Readable) => source.once(errorMonitor, abort));
    onClose(res, () => {
      if (!this.held?.ended && !res.writableEnded) abort();
    });
  }

  /** Whether anything has been written to the response. */
  get used(): boolean {
    return this.held !== undefined || this.stage !== 'gathering';
  }

  private writeHead(...args: unknown[]): unknown {
    const { res } = this;
    const [status, second, third] = args as [number, unknown, unknown];
    // Node refuses a status out of this range with its own error.
    if (!this.holds() || !(status >= 100 && status <= 999)) return this.outer.writeHead.apply(res, args);
    if (this.held) return res;
    res.statusCode = status;
    if (typeof second === 'string') res.statusMessage = second;
    setHeaders(res, typeof second === 'string' ? third : (third ?? second));
    const held = new HeldOutput(res);
    this.held = held;
    held.add('writeHead');
    void this.tell(() => this.observer.headed());
    held.disguise();
    return res;
  }

  private write(...args: unknown[]): unknown {
    const chunk = toBody(args[0], args[1]);
    if (this.stage === 'flowing' && chunk !== undefined) this.copy(chunk);
    // Without a chunk, Node refuses the call with its own error.
    if (chunk === undefined || (!this.holds() && this.stage !== 'replaced'))
      return this.outer.write.apply(this.res, args);
    callBack(args);
    if (this.stage === 'replaced' || this.held?.ended) return true;

    const held = this.fixHead();
    // The callback has been called, so the writer may reuse its buffer.
    const own = typeof chunk === 'string' ? chunk : Buffer.from(chunk);
    held.add('write', typeof args[0] === 'string' ? args.filter((arg) => typeof arg === 'string') : [own], own);
    if (this.stage === 'deciding') return !held.full;
    held.reveal();
    if (this.tell(() => this.observer.gathers(held.bytes))) {
      held.disguise();
      return true;
    }
    return this.open(held);
  }

  private end(...args: unknown[]): unknown {
    const { res, observer } = this;
    const chunk = args[0] && typeof args[0] !== 'function' ? toBody(args[0], args[1]) : '';
    if (this.stage === 'replaced' || this.held?.ended) {
      callBack(args);
      return res;
    }
    if (chunk === undefined || (!this.holds() && this.stage !== 'flowing')) return this.outer.end.apply(res, args);

    const held = this.stage === 'flowing' ? new HeldOutput(res) : this.fixHead();
    held.add('end', args, chunk);
    if (this.stage === 'flowing') {
      this.copy(chunk);
      this.endStream(held);
    } else if (this.stage === 'deciding') held.disguise();
    else {
      const answer: Answer = { body: join(held.chunks), writing: held.writing, fate: 'same', flaw: this.flaw };
      this.decide(
        held,
        () => observer.whole(answer),
        () => {
          this.stage = 'passing';
          held.replayWrites(this.outer);
          held.replayEnd(this.outer);
          return true;
        },
      );
    }
    return res;
  }

  private flushHeaders(): void {
    if (!this.holds()) return void (this.stage === 'replaced' || this.outer.flushHeaders.call(this.res));
    if (this.held?.ended) return;
    const held = this.fixHead();
    held.add('flushHeaders');
    if (this.stage === 'gathering') this.open(held);
  }

  private flush(): void {
    const { held } = this;
    if (!held) return void this.outer.flush!.call(this.res);
    if (held.ended) return;
    held.add('flush');
    if (this.stage === 'gathering') this.open(held);
  }

  private get flaw(): Reason | undefined {
    return hasTrailers(this.res) ? 'stream' : undefined;
  }

  /** Whether a call is to be held. A head that has gone out past the capture ends its work. */
  private holds(): boolean {
    if (this.stage === 'gathering' && !this.held && (!this.observer.active || this.res.headersSent)) {
      this.stage = 'passing';
      if (this.observer.active) void this.tell(() => this.observer.abort());
    }
    return this.stage === 'gathering' || this.stage === 'deciding';
  }

  /** Node would call `writeHead` now, and inner middleware that has hooked it may still add headers. */
  private fixHead(): HeldOutput {
    if (this.held) return this.held;
    const { res } = this;
    if (this.writers.writeHead !== this.ownWriteHead) {
      res.writeHead(res.statusCode);
      // That call was the capture's own, and is not one to repeat.
      (this.held as HeldOutput | undefined)?.reveal();
    }
    this.held = new HeldOutput(res);
    return this.held;
  }

  /** Says whether the writer may go on. */
  private open(held: HeldOutput): boolean {
    return this.decide(
      held,
      () => this.observer.open(held.writing),
      () => {
        this.stage = 'flowing';
        for (const chunk of held.chunks) this.copy(chunk);
        const ready = held.replayWrites(this.outer);
        if (held.ended) this.endStream(held);
        return ready;
      },
    );
  }

  private endStream(held: HeldOutput): void {
    const finish = (): void => {
      [this.stage, this.held] = ['passing', undefined];
      held.replayEnd(this.outer);
    };
    const done = this.tell(() => this.observer.end(this.flaw));
    if (!isPromise(done)) return finish();
    [this.stage, this.held] = ['deciding', held];
    const undo = seemEnded(this.res);
    this.resume(done, () => {
      undo();
      finish();
    });
  }

  private copy(chunk: Body): void {
    if (chunk.length > 0) void this.tell(() => this.observer.chunk(chunk));
  }

  /** Asks the observer, then sends what it offers or lets the handler's answer `proceed`. Says whether to go on writing. */
  private decide(held: HeldOutput, question: () => MaybePromise<Finish>, proceed: () => boolean): boolean {
    const act = (finish: Finish | undefined): boolean => {
      held.reveal();
      const outgoing = finish && (this.tell(finish) as Outgoing | undefined);
      this.held = undefined;
      // Inner hooks on `writeHead` have run already.
      this.writers.writeHead = this.outer.writeHead;
      try {
        return outgoing ? this.replace(held, outgoing) : proceed();
      } finally {
        void this.tell(() => this.observer.released());
      }
    };
    this.stage = 'deciding';
    held.reveal();
    const finish = this.tell(question);
    if (!isPromise(finish)) return act(finish);
    held.disguise();
    this.resume(finish, (given) => act(given) && held.full && this.res.emit('drain'));
    return !held.full;
  }

  private replace(held: HeldOutput, outgoing: Outgoing): boolean {
    const { res, writers, outer } = this;
    const { write, end } = writers;
    if (held.endCallback) res.once('finish', held.endCallback);
    this.stage = 'passing';
    // Past inner middleware, which has had its turn.
    Object.assign(writers, { write: outer.write, end: outer.end });
    this.send(res, outgoing);
    if (held.ended) return true;
    // The handler is still writing an answer that nobody will get.
    Object.assign(writers, { write, end });
    res.on('error', noop);
    this.stage = 'replaced';
    return true;
  }

  /** What fails here is Node or outer middleware refusing the handler's own call, too late to throw at the handler. */
  private resume<T>(awaited: Promise<T>, next: (value: T) => unknown): void {
    awaited
      .then(next)
      .catch((error: Error) => this.res.destroy(error))
      .finally(this.held?.ended ? deferClose(this.res) : noop);
  }

  /** A fault of the observer's gives `undefined`, and leaves the answer to go on as it is. */
  private tell<T>(call: () => MaybePromise<T>): MaybePromise<T | undefined> {
    return orElse<T | undefined>(call, (error) => void this.observer.fault(error));
  }
}

function callBack(args: readonly unknown[]): void {
  const callback = args.find((arg) => typeof arg === 'function') as (() => void) | undefined;
  if (callback) process.nextTick(callback);
}
