import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Next, ParameterizedContext } from 'koa';
import type { Exchange } from '../../lib/http/exchange.js';
import { setCacheStatus } from '../../lib/http/protocol/cache-status.js';
import type { CachedResponse, HandlerRecorder, Outgoing } from '../../lib/http/recording.js';
import { KoaCapture } from './capture.js';
import { watchApplication } from './departure.js';
import { reportEndings } from './endings.js';
import { serveLazily } from './hit.js';
import { koaPatternOf } from './pattern.js';
import { keepThroughError, setStatus } from './response.js';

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
  readonly auth?: unknown;
  readonly req: { readonly user?: unknown; readonly auth?: unknown };
}

export class KoaExchange implements Exchange<ParameterizedContext> {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly url: string;
  /** Koa's outer middleware finds the value in `ctx.body`, and wraps nothing. */
  readonly wrapped = undefined;
  private readonly added: Additions;

  constructor(
    readonly request: ParameterizedContext,
    private readonly next: Next,
  ) {
    this.req = request.req;
    this.res = request.res;
    this.url = request.originalUrl;
    this.added = request as unknown as Additions;
    watchApplication(request.app);
  }

  get frameworkRequest(): Exchange['frameworkRequest'] {
    return this.request.request;
  }

  get mountPath(): string {
    return (this.request.mountPath as string | undefined) ?? '';
  }

  get protocol(): string {
    return this.request.request.protocol;
  }

  get host(): string {
    return this.request.request.host;
  }

  get hostname(): string {
    return this.request.hostname;
  }

  get pattern(): string | undefined {
    return koaPatternOf(this.request);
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
    return this.request.state.user ?? this.added.req.user;
  }

  get auth(): unknown {
    return this.request.state.auth ?? this.added.auth ?? this.added.req.auth;
  }

  get state(): unknown {
    return this.request.state;
  }

  get session(): unknown {
    return this.added.session;
  }

  isOnOwnRoute(middleware: unknown): boolean {
    const { method, app } = this.request;
    const { matched = [], _matchedRoute: path } = this.added;
    let layers = matched.filter(({ stack }) => stack.includes(middleware));
    // A tracer may have wrapped it. It then belongs to the layer that is running.
    if (layers.length === 0 && !(app.middleware as unknown[]).includes(middleware))
      layers = matched.filter((layer) => layer.path === path);
    return layers.some(({ methods }) => methods.includes(method) && !methods.includes('OPTIONS'));
  }

  /** Once `ctx.accepts` has been called, Koa keeps the headers that it saw then. */
  headersReplaced(): void {
    const { _accept: accept } = this.request.request as { _accept?: { headers?: unknown } };
    if (accept?.headers) accept.headers = this.req.headers;
  }

  async pass(cacheStatus?: string): Promise<void> {
    if (cacheStatus && !this.res.headersSent) setCacheStatus(this.res, cacheStatus);
    try {
      await this.next();
    } catch (error) {
      keepThroughError(this.res);
      throw error;
    }
  }

  async record(recorder: HandlerRecorder): Promise<void> {
    const capture = new KoaCapture(this.request, recorder);
    let failure: { error: unknown } | undefined;
    try {
      await this.next();
    } catch (error) {
      failure = { error };
    }
    const substitute = await capture.returned(failure);
    if (recorder.onEnded && recorder.active) reportEndings(this.request, failure !== undefined, recorder.onEnded);
    if (substitute) this.serve(substitute);
    else if (failure) throw failure.error;
  }

  serve(cached: CachedResponse): void {
    if (cached.isResult) this.send(cached.present());
    else serveLazily(this.request, cached);
  }

  send({ status, body, result }: Outgoing): void {
    const { res } = this;
    const { response } = this.request;
    const type = res.getHeader('content-type');
    setStatus(this.request, status);
    if (!result && body === undefined) return;
    const value = result?.json && typeof result.value === 'string' ? JSON.stringify(result.value) : result?.value;
    response.body = result ? value : body;
    // Koa guesses a type when it is given a body.
    if (type === undefined) res.removeHeader('Content-Type');
    else if (result) res.setHeader('Content-Type', type);
  }
}
