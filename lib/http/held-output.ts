import { Buffer } from 'node:buffer';
import type { ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { noop } from '../support/maybe.js';
import type { Body } from './protocol/body.js';
import type { WriteMode } from './recording.js';

export type WriterName = 'writeHead' | 'write' | 'end' | 'flushHeaders' | 'flush';

type Undo = () => void;

/**
 * What may queue up before the writer is asked to wait. Compression middleware moves "drain" listeners to a stream of
 * its own, which emits only after it has been filled, so this must be more than a stream's buffer.
 */
const QUEUE_BYTES = 256 * 1024;

/** The calls that the gate has held back. Until it makes them, the response looks as if it had. */
export class HeldOutput {
  bytes = 0;
  readonly chunks: Body[] = [];
  readonly calls: { readonly name: WriterName; readonly args: unknown[] }[] = [];
  /** Once the headers are fixed, a later status changes nothing. */
  readonly status: number;
  private undoSent: Undo | undefined;
  private undoEnded: Undo | undefined;

  /** `isShared` says that middleware below the gate may still be writing what came before these calls. */
  constructor(
    private readonly res: ServerResponse,
    private readonly isShared = false,
  ) {
    this.status = res.statusCode;
  }

  get ended(): boolean {
    return this.calls.at(-1)?.name === 'end';
  }

  /** Whether the writer is told to wait for "drain". */
  get full(): boolean {
    return this.bytes > QUEUE_BYTES;
  }

  get writing(): WriteMode {
    const afterHead = this.calls[0]?.name !== 'end';
    const [data, encoding] = this.calls.find(({ name }) => name !== 'writeHead')?.args ?? [];
    const chunked = afterHead && !this.res.hasHeader('content-length');
    const isUtf8 = typeof data === 'string' && (typeof encoding !== 'string' || encoding === 'utf8');
    return { afterHead, asText: isUtf8 && !chunked };
  }

  add(name: WriterName, args: unknown[] = [], chunk: Body = ''): void {
    this.calls.push({ name, args });
    if (chunk.length === 0) return;
    this.chunks.push(chunk);
    if (name === 'write') this.bytes += Buffer.byteLength(chunk);
  }

  /** For as long as control is with the application. */
  disguise(): void {
    // Node would refuse that middleware's writes to a response that looks ended.
    if (this.isShared) return;
    const { res } = this;
    this.undoSent ??= hasFields(res) ? assign(res, '_header', res._header ?? HELD_HEADER) : override(res, SENT);
    // An adapter with a socket of its own making would take the response for sent, and return without it.
    const isAdapted = res.socket && !(res.socket instanceof Socket) && !('stream' in res);
    if (!this.ended || isAdapted) return;
    this.undoEnded ??= hasFields(res) ? assign(res, 'finished', true) : override(res, ENDED);
  }

  /** For as long as control is with the cache, which may change the headers. */
  reveal(): void {
    this.undoEnded?.();
    this.undoSent?.();
    [this.undoEnded, this.undoSent] = [undefined, undefined];
    this.res.statusCode = this.status;
  }
}

function refuseHeader(): never {
  throw Object.assign(new Error('Cannot set headers after they are sent to the client'), {
    code: 'ERR_HTTP_HEADERS_SENT',
  });
}

const SENT = { headersSent: true, setHeader: refuseHeader, appendHeader: refuseHeader, removeHeader: refuseHeader };
const ENDED = { finished: true, writableEnded: true };

const HELD_HEADER = 'HTTP/1.1 held\r\n\r\n';

/** Node's HTTP/1 response derives all of those from two fields, and setting them is much cheaper than redefining it. */
function hasFields(res: ServerResponse): res is ServerResponse & { _header: string | null } {
  return res.socket instanceof Socket && !('stream' in res) && '_header' in res;
}

function assign<T, Name extends keyof T>(target: T, name: Name, value: T[Name]): Undo {
  const before = target[name];
  target[name] = value;
  return () => {
    target[name] = before;
  };
}

/** Gives an object other properties for a while. */
function override(target: object, properties: Record<string, unknown>): Undo {
  const before = Object.keys(properties).map((name) => [name, Object.getOwnPropertyDescriptor(target, name)] as const);
  for (const [name, value] of Object.entries(properties)) {
    Object.defineProperty(target, name, { value, configurable: true, writable: true });
  }
  return () => {
    for (const [name, own] of before) {
      if (own) Object.defineProperty(target, name, own);
      else Reflect.deleteProperty(target, name);
    }
  };
}

const DEFERRED_CLOSE = Symbol.for('keepfresh.deferred-close');

/** The holds on one socket are counted, since they need not end in the order in which they began. */
interface DeferredClose {
  holds: number;
  isWanted: boolean;
  readonly methods: Pick<Socket, 'end' | 'destroy' | 'destroySoon'>;
}

type GuardedSocket = Socket & { [DEFERRED_CLOSE]?: DeferredClose | undefined };

/**
 * A handler may close the connection once it has responded, and Express destroys it if the handler then throws. The
 * response that is being held must leave first, as it would have without the cache.
 */
export function deferClose(res: ServerResponse): Undo {
  const socket: GuardedSocket | null = 'stream' in res ? null : res.socket;
  if (typeof socket?.destroySoon !== 'function') return noop;
  const deferred = socket[DEFERRED_CLOSE] ?? interceptClose(socket);
  deferred.holds++;
  return () => {
    if (--deferred.holds > 0) return;
    Object.assign(socket, deferred.methods)[DEFERRED_CLOSE] = undefined;
    if (deferred.isWanted) socket.destroySoon();
  };
}

function interceptClose(socket: GuardedSocket): DeferredClose {
  const { end, destroy, destroySoon } = socket;
  const deferred = { holds: 0, isWanted: false, methods: { end, destroy, destroySoon } };
  const note = (): Socket => {
    deferred.isWanted = true;
    return socket;
  };
  const destroyOnError = (error?: Error): Socket => (error ? destroy.call(socket, error) : note());
  Object.assign(socket, { end: note, destroySoon: note, destroy: destroyOnError })[DEFERRED_CLOSE] = deferred;
  return deferred;
}
