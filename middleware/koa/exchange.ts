import { Buffer } from 'node:buffer';
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import type { Next, ParameterizedContext } from 'koa';
import type { Exchange, Observer, Outgoing } from '../../lib/http/exchange.js';
import type { Body } from '../../lib/http/protocol/body.js';
import { setCacheStatus } from '../../lib/http/protocol/cache-status.js';
import { hasNoBody, textOf } from '../../lib/http/protocol/fields.js';
import { statusMessageOf } from '../../lib/http/protocol/head.js';
import { sendBytes } from '../../lib/http/response/node-response.js';
import { Tap } from '../../lib/http/response/tap.js';
import { isPromise } from '../../lib/support/maybe.js';
import { isStreamed, observeStream } from './streams.js';

/** What `@koa/router` and common middleware add to a context. */
interface Additions {
  readonly params?: unknown;
  readonly session?: unknown;
  readonly _matchedRoute?: unknown;
  readonly matched?: readonly {
    readonly methods: readonly string[];
    readonly stack: readonly unknown[];
    readonly path: unknown;
  }[];
  readonly request: { readonly body?: unknown };
  readonly response: { readonly _explicitNullBody?: boolean };
}

export class KoaExchange implements Exchange<ParameterizedContext> {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly url: string;
  private readonly added: Additions;

  constructor(
    readonly request: ParameterizedContext,
    private readonly next: Next,
  ) {
    this.req = request.req;
    this.res = request.res;
    this.url = request.originalUrl;
    this.added = request as unknown as Additions;
  }

  get hostname(): string {
    return this.request.hostname;
  }

  get pattern(): string | undefined {
    const { _matchedRoute: path, matched } = this.added;
    if (path === undefined) return undefined;
    // Inside `router.use`, the path is that of the middleware's own layer, which is no route.
    for (const layer of matched ?? []) if (layer.path === path && layer.methods.length > 0) return String(path);
    return undefined;
  }

  get params(): unknown {
    return this.added.params;
  }

  get query(): unknown {
    return this.request.query;
  }

  get body(): unknown {
    return this.added.request.body;
  }

  get user(): unknown {
    return this.request.state.user;
  }

  get state(): unknown {
    return this.request.state;
  }

  get session(): unknown {
    return this.added.session;
  }

  isOnOwnRoute(middleware: unknown): boolean {
    const { method } = this.request;
    const layers = this.added.matched?.filter(({ stack }) => stack.includes(middleware)) ?? [];
    return layers.some(({ methods }) => methods.includes(method) && !methods.includes('OPTIONS'));
  }

  application(): RequestListener {
    return this.request.app.callback();
  }

  async pass(cacheStatus?: string): Promise<void> {
    if (cacheStatus && !this.res.headersSent) setCacheStatus(this.res, cacheStatus);
    try {
      await this.next();
    } catch (error) {
      this.keepCacheStatus();
      throw error;
    }
  }

  async observe(observer: Observer): Promise<void> {
    const ctx = this.request;
    // For handlers that write to `ctx.res` themselves.
    const tap = new Tap(this.res, observer, sendRaw);
    let outgoing: Outgoing | undefined;
    try {
      await this.next();
      if (tap.used || ctx.respond === false) return;
      tap.remove();
      const answered = this.showBody(observer);
      outgoing = isPromise(answered) ? await answered : answered;
    } catch (error) {
      if (tap.used) {
        await observer.abort();
        throw error;
      }
      tap.remove();
      outgoing = (await observer.failed(error))();
      if (!outgoing) {
        this.keepCacheStatus();
        throw error;
      }
    }
    if (outgoing && !this.res.headersSent) this.send(outgoing);
  }

  send({ status, body, result, unwrap }: Outgoing): void {
    const { res } = this;
    // Not through `ctx`, whose accessors all share one slow function.
    const { response } = this.request;
    const type = res.getHeader('content-type');
    const statusMessage = statusMessageOf(res);
    if (body === undefined && !result && !hasNoBody(status)) {
      // Koa sends the text of the status, unless outer middleware has a body for it.
      res.statusCode = status;
      return;
    }
    const kept = res.statusCode === status || res.statusCode === 404 ? statusMessage : undefined;
    response.status = status;
    if (kept && kept !== 'Not Found') res.statusMessage = kept;
    if (result)
      response.body = result.json && typeof result.value === 'string' ? JSON.stringify(result.value) : result.value;
    else if (body !== undefined) response.body = unwrap ? unwrappable(body, unwrap) : body;
    else return;
    // Koa guesses a type when it is given a body.
    if (type === undefined) res.removeHeader('Content-Type');
    else if (result) res.setHeader('Content-Type', type);
  }

  private showBody(observer: Observer): Outgoing | undefined | Promise<Outgoing | undefined> {
    const body: unknown = this.request.response.body;
    if (isStreamed(this.request, body)) return observeStream(this.request, observer);
    if (body !== undefined && body !== null) observer.onResult?.(body);
    const finish = observer.whole(() => this.bytesOf(body));
    return isPromise(finish) ? finish.then((late) => (this.res.headersSent ? undefined : late())) : finish();
  }

  private bytesOf(body: unknown): Body | undefined {
    if (body === undefined || body === null) return this.added.response._explicitNullBody ? '' : undefined;
    return typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body);
  }

  /** Koa's error handler removes every header. */
  private keepCacheStatus(): void {
    const { res } = this;
    const cacheStatus = textOf(res.getHeader('cache-status'));
    if (!cacheStatus) return;
    const writeHead = res.writeHead as (...args: unknown[]) => ServerResponse;
    const labelled = (...args: unknown[]): ServerResponse => {
      if (!res.headersSent && !res.hasHeader('cache-status')) res.setHeader('Cache-Status', cacheStatus);
      return writeHead.apply(res, args);
    };
    res.writeHead = labelled;
  }
}

/** A view of stored bytes that turns back into the handler's value if outer middleware puts it inside some JSON. */
function unwrappable(body: Body, unwrap: () => unknown): Buffer {
  const view: Omit<Buffer, 'toJSON'> & { toJSON: () => unknown } =
    typeof body === 'string' ? Buffer.from(body) : body.subarray();
  view.toJSON = unwrap;
  return view as Buffer;
}

function sendRaw(res: ServerResponse, outgoing: Outgoing): void {
  const { status, result } = outgoing;
  sendBytes(res, result ? { status, body: JSON.stringify(result.value) } : outgoing);
}
