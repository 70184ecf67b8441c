import { Buffer } from 'node:buffer';
import type { ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import { isPromise, type MaybePromise, noop } from '../../support/maybe.js';
import { type Finish, type Observer, onClose, type Outgoing } from '../exchange.js';
import { type Body, join, toBody } from '../protocol/body.js';
import { deferDestroy, setHeaders } from './node-response.js';

type Callback = (error?: Error | null) => void;
type Method = (this: ServerResponse, ...args: unknown[]) => unknown;
type Methods = Record<'writeHead' | 'write' | 'end' | 'flushHeaders' | 'setHeader', Method>;

/**
 * - `held`: nothing has gone out, and what is written is kept.
 * - `deciding`: the observer has been asked, and the handler's writes queue up.
 * - `flowing`: writes pass through and the observer gets a copy.
 * - `closed`: the answer is complete or replaced, and writes are dropped.
 * - `off`: the tap is out of the way.
 */
type Stage = 'held' | 'deciding' | 'flowing' | 'closed' | 'off';

/**
 * What may queue up before the writer is asked to wait. Compression middleware moves "drain" listeners to a stream of
 * its own, which emits only after it has been filled, so this must be more than a stream's buffer.
 */
const QUEUE_BYTES = 256 * 1024;

/** The methods that a response had before the tap. */
class Writers {
  readonly writeHead: Method;
  readonly write: Method;
  readonly end: Method;
  readonly flushHeaders: Method;

  constructor(methods: Methods) {
    ({ writeHead: this.writeHead, write: this.write, end: this.end, flushHeaders: this.flushHeaders } = methods);
  }
}

/**
 * Sits between a handler and its Node response, so that an observer sees the answer before any of it leaves.
 * Inner middleware wraps the tap and outer middleware is wrapped by it.
 */
export class Tap {
  /** Whether the handler has written to the response itself. */
  used = false;
  private stage: Stage = 'held';
  private readonly methods: Methods;
  private readonly outer: Writers;
  private readonly ownWriteHead: Method;
  private status = 0;
  private chunks: Body[] = [];
  private bytes = 0;
  private ending: { callback: Callback | undefined } | undefined;
  private owesDrain = false;
  private wantsFlush = false;
  /** The response's own `setHeader`, while it is sealed. */
  private sealed: Method | undefined;
  private source: Readable | undefined;

  constructor(
    private readonly res: ServerResponse,
    private readonly observer: Observer,
    private readonly send: (res: ServerResponse, outgoing: Outgoing) => void,
  ) {
    const methods = (this.methods = res as unknown as Methods);
    this.outer = new Writers(methods);

    methods.writeHead = this.ownWriteHead = this.writeHead.bind(this);
    methods.write = this.write.bind(this);
    methods.end = this.end.bind(this);
    methods.flushHeaders = this.flushHeaders.bind(this);
    res.on('pipe', (source: Readable) => (this.source = source));
    onClose(res, () => {
      if (!this.ending && !res.writableEnded) void observer.abort();
    });
  }

  /** For a framework that writes the answer itself, after its middleware has seen it. */
  remove(): void {
    this.stage = 'off';
  }

  private writeHead(...args: unknown[]): unknown {
    if (this.stage === 'off' || this.stage === 'flowing') return this.outer.writeHead.apply(this.res, args);
    if (this.used) return this.res;
    const [status, second, third] = args as [number, unknown, unknown];
    this.res.statusCode = status;
    if (typeof second === 'string') this.res.statusMessage = second;
    setHeaders(this.res, typeof second === 'string' ? third : (third ?? second));
    this.noteHead();
    this.seal();
    return this.res;
  }

  private write(...args: unknown[]): unknown {
    const { res, stage } = this;
    if (stage === 'off') return this.outer.write.apply(res, args);
    const chunk = toBody(args[0], args[1]);
    // Node refuses it with its own error.
    if (chunk === undefined) return this.outer.write.apply(res, args);
    if (stage === 'flowing') {
      this.copy(chunk);
      return this.outer.write.apply(res, args);
    }
    const callback = args.find((arg) => typeof arg === 'function') as Callback | undefined;
    if (callback) process.nextTick(callback);
    if (stage === 'closed' || this.ending) return true;
    this.startHead();
    // The callback has been called, so the writer may reuse its buffer.
    this.chunks.push(typeof chunk === 'string' ? chunk : Buffer.from(chunk));
    this.bytes += Buffer.byteLength(chunk);
    if (stage === 'held' && this.ask(() => this.observer.gathers(this.bytes))) return true;
    this.owesDrain ||= this.bytes > QUEUE_BYTES;
    if (stage === 'held') this.open();
    return !this.owesDrain;
  }

  private end(...args: unknown[]): unknown {
    const { res, stage, observer } = this;
    const given = typeof args[0] === 'function' ? undefined : args[0];
    const chunk = given ? toBody(given, args[1]) : '';
    if (stage === 'off' || chunk === undefined) return this.outer.end.apply(res, args);
    const callback = args.find((arg) => typeof arg === 'function') as Callback | undefined;
    if (stage === 'closed' || this.ending) {
      if (callback) process.nextTick(callback);
      return res;
    }
    this.startHead();
    // A handler that ends the response when its source fails has sent only a part.
    if (this.source?.errored) void observer.abort();
    this.ending = { callback };
    if (chunk.length > 0) this.chunks.push(chunk);
    if (stage === 'flowing') this.endStream();
    else if (stage === 'held') {
      const body = join(this.chunks.splice(0));
      this.decide(
        () => observer.whole(() => body),
        () => {
          this.stage = 'off';
          this.outer.end.call(res, body, callback);
        },
      );
    }
    return res;
  }

  private flushHeaders(): void {
    if (this.stage === 'off' || this.stage === 'flowing') return void this.outer.flushHeaders.call(this.res);
    this.wantsFlush = true;
    if (this.stage !== 'held') return;
    this.startHead();
    this.open();
  }

  /** Node would call `writeHead` now, and inner middleware that has hooked it may still add headers. */
  private startHead(): void {
    if (this.used) return;
    if (this.methods.writeHead !== this.ownWriteHead) this.res.writeHead(this.res.statusCode);
    this.noteHead();
  }

  private noteHead(): void {
    if (!this.used) this.status = this.res.statusCode;
    this.used = true;
  }

  private open(): void {
    this.decide(
      () => this.observer.open(),
      (late) => {
        const { res, outer } = this;
        this.stage = 'flowing';
        if (this.ending) return this.endStream();
        if (this.wantsFlush) outer.flushHeaders.call(res);
        let ready = true;
        for (const chunk of this.chunks.splice(0)) {
          this.copy(chunk);
          ready = outer.write.call(res, chunk) !== false;
        }
        if (ready && late && this.owesDrain) res.emit('drain');
        this.owesDrain = !ready;
      },
    );
  }

  private endStream(): void {
    const { res } = this;
    const rest = join(this.chunks.splice(0));
    if (rest.length > 0) this.copy(rest);
    const finish = (): void => {
      this.stage = 'off';
      this.outer.end.call(res, rest, this.ending?.callback);
    };
    const done = this.observer.end();
    if (!isPromise(done)) return finish();
    this.stage = 'deciding';
    done.then(finish).catch((error: Error) => res.destroy(error));
  }

  private copy(chunk: Body): void {
    if (this.observer.listening) this.observer.chunk(typeof chunk === 'string' ? Buffer.from(chunk) : chunk);
  }

  /** Asks the observer, then sends what it offers instead, or lets the handler's own answer `proceed`. */
  private decide(question: () => MaybePromise<Finish>, proceed: (late: boolean) => void): void {
    const { res, methods } = this;
    const act = (finish: Finish, late: boolean): void => {
      this.unseal();
      res.statusCode = this.status;
      const outgoing = finish();
      // Inner hooks on `writeHead` have run already.
      methods.writeHead = this.outer.writeHead;
      if (!outgoing) return proceed(late);
      this.stage = 'off';
      methods.write = this.outer.write;
      methods.end = this.outer.end;
      if (this.ending?.callback) res.once('finish', this.ending.callback);
      this.send(res, outgoing);
      if (this.ending) return;
      // The handler is still writing an answer that nobody will get.
      res.on('error', noop);
      this.stage = 'closed';
      this.chunks = [];
      if (late && this.owesDrain) res.emit('drain');
      this.owesDrain = false;
    };
    this.stage = 'deciding';
    const finish = this.ask(question);
    if (!isPromise(finish)) return act(finish, false);
    finish
      .then((given) => act(given, true))
      .catch((error: Error) => res.destroy(error))
      .finally(this.ending && deferDestroy(res));
  }

  /** The observer may touch the headers. If the answer stays held, they then look sent to everyone else. */
  private ask<T>(question: () => T): T {
    this.unseal();
    this.res.statusCode = this.status;
    const answer = question();
    if (answer === true || isPromise(answer)) this.seal();
    return answer;
  }

  private seal(): void {
    Object.defineProperty(this.res, 'headersSent', { value: true, configurable: true });
    this.sealed = this.methods.setHeader;
    this.methods.setHeader = refuseHeader;
  }

  private unseal(): void {
    if (!this.sealed) return;
    Reflect.deleteProperty(this.res, 'headersSent');
    this.methods.setHeader = this.sealed;
    this.sealed = undefined;
  }
}

function refuseHeader(): never {
  throw Object.assign(new Error('Cannot set headers after they are sent to the client'), {
    code: 'ERR_HTTP_HEADERS_SENT',
  });
}
