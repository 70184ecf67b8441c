import type { ServerResponse } from 'node:http';
import type { NextFunction, Request, Response } from 'express';
import type { Exchange } from '../../lib/http/exchange.js';
import { Gate } from '../../lib/http/gate.js';
import { sendBytes } from '../../lib/http/node-response.js';
import { setCacheStatus } from '../../lib/http/protocol/cache-status.js';
import { textOf } from '../../lib/http/protocol/fields.js';
import type { CachedResponse, HandlerRecorder, Outgoing, SentValue } from '../../lib/http/recording.js';
import { ARRIVAL } from '../../lib/http/request/arrival.js';
import { expressPatternOf } from '../../lib/http/request/express-pattern.js';
import { orElse } from '../../lib/support/maybe.js';
import { reportEndings, type RouteInfo } from './endings.js';
import { watchEntrance } from './entrance.js';
import { shareHiddenClass } from './shape.js';
import { wrappedMethods, WrapperWatch } from './wrappers.js';

export class ExpressExchange implements Exchange<Request> {
  readonly url: string;
  readonly wrapped: Exchange['wrapped'];

  /** Taken now, since Express resets `baseUrl` as an error leaves a router. */
  readonly mountPath: string;

  constructor(
    readonly req: Request,
    readonly res: Response,
    private readonly next: NextFunction,
  ) {
    this.mountPath = req.baseUrl ?? '';
    shareHiddenClass(req, 'httpVersionMinor');
    shareHiddenClass(res, 'sendDate');
    this.url = req.originalUrl;
    this.wrapped = wrappedMethods(res);
    if (!ARRIVAL.of(req)) watchEntrance(req.app);
  }

  get request(): Request {
    return this.req;
  }

  get frameworkRequest(): Request {
    return this.req;
  }

  get protocol(): string {
    return this.req.protocol;
  }

  /** Express 4's own `host` has no port. */
  get host(): string {
    const { headers, app, socket } = this.req;
    const proxied = textOf(headers['x-forwarded-host']);
    const trusts = app.get('trust proxy fn') as (address: string | undefined, hop: number) => boolean;
    return proxied && trusts(socket.remoteAddress, 0) ? proxied.split(',', 1)[0]!.trim() : (headers.host ?? '');
  }

  get hostname(): string {
    return this.req.hostname ?? '';
  }

  get pattern(): string | undefined {
    return expressPatternOf(this.req);
  }

  get params(): unknown {
    return this.req.params;
  }

  get query(): unknown {
    return this.req.query;
  }

  get body(): unknown {
    return this.req.body;
  }

  get user(): unknown {
    return (this.req as { user?: unknown }).user;
  }

  get auth(): unknown {
    return (this.req as { auth?: unknown }).auth;
  }

  get state(): unknown {
    return this.res.locals;
  }

  get session(): unknown {
    return (this.req as { session?: unknown }).session;
  }

  isOnOwnRoute(middleware: unknown): boolean {
    const { stack = [] } = (this.req.route ?? {}) as Partial<RouteInfo>;
    const layers = stack.filter(({ handle }) => handle === middleware);
    if (layers.length > 0) return layers.every(({ method }) => method !== undefined && method !== 'options');
    // A tracer may have wrapped it. Outside a route, `req.route` is the last that ran, and `next` is the router's.
    if (this.next === this.req.next) return false;
    const count = (wanted: string): number => stack.filter(({ method }) => method === wanted).length;
    // `app.all` gives each method the same layers.
    return count('get') + count('head') > 0 && count('trace') === 0;
  }

  pass(cacheStatus?: string): void {
    if (cacheStatus && !this.res.headersSent) setCacheStatus(this.res, cacheStatus);
    this.next();
  }

  record(recorder: HandlerRecorder): void {
    const { req, res } = this;
    // Found now, as an error would take the request out of its sub-application.
    expressPatternOf(req);
    const { onValue, onEnded } = recorder;
    if (onEnded) reportEndings(req, res, onEnded);
    const sendInstead = (_: ServerResponse, outgoing: Outgoing): void => {
      wrappers?.restore();
      send(res, outgoing);
    };
    Gate.record(req, res, recorder, sendInstead);
    const take = (sent: SentValue): void =>
      void orElse(
        () => onValue!(sent),
        (error) => recorder.onError(error),
      );
    const wrappers = onValue && new WrapperWatch(req, res, take);
    this.next();
  }

  serve(cached: CachedResponse): void {
    send(this.res, cached.present());
  }

  send(outgoing: Outgoing): void {
    send(this.res, outgoing);
  }
}

function send(res: ServerResponse, outgoing: Outgoing): void {
  const { status, result } = outgoing;
  if (result) (res as Response).status(status)[result.method ?? 'json'](result.value);
  else sendBytes(res, outgoing);
}
