import type { ServerResponse } from 'node:http';
import type { NextFunction, Request, Response } from 'express';
import type { HandlerObserver, Outgoing, Reply } from '../../lib/http/answer.js';
import type { Exchange } from '../../lib/http/exchange.js';
import { setCacheStatus } from '../../lib/http/protocol/cache-status.js';
import { textOf } from '../../lib/http/protocol/fields.js';
import { ARRIVAL } from '../../lib/http/request/arrival.js';
import { sendBytes } from '../../lib/http/response/capture/node-response.js';
import { ResponseCapture } from '../../lib/http/response/capture/response-capture.js';
import { orElse } from '../../lib/support/maybe.js';
import { reportEndings, type RouteInfo } from './endings.js';
import { watchEntrance } from './entrance.js';
import { shareHiddenClass } from './shape.js';

export class ExpressExchange implements Exchange<Request> {
  readonly url: string;

  constructor(
    readonly req: Request,
    readonly res: Response,
    private readonly next: NextFunction,
  ) {
    shareHiddenClass(req, 'httpVersionMinor');
    shareHiddenClass(res, 'sendDate');
    this.url = req.originalUrl;
    if (!ARRIVAL.of(req)) watchEntrance(req.app);
  }

  get request(): Request {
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
    const route = this.req.route as RouteInfo | undefined;
    return route && String(route.path);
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

  get wrapsResult(): boolean {
    return Object.hasOwn(this.res, 'json') || Object.hasOwn(this.res, 'send');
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

  observe(observer: HandlerObserver): void {
    const { res } = this;
    const { onResult } = observer;
    const { json } = res;
    if (onResult) {
      const observed = (value: unknown): Response => {
        res.json = json;
        void orElse(
          () => onResult(value),
          (error) => observer.fault(error),
        );
        return res.json(value);
      };
      res.json = observed;
    }
    if (observer.onEnded) reportEndings(this.req, res, observer.onEnded);
    new ResponseCapture(res, observer, onResult ? (_, outgoing) => send(Object.assign(res, { json }), outgoing) : send);
    this.next();
  }

  serve(reply: Reply): void {
    send(this.res, reply.present());
  }

  send(outgoing: Outgoing): void {
    send(this.res, outgoing);
  }
}

function send(res: ServerResponse, outgoing: Outgoing): void {
  if (outgoing.result) (res as Response).status(outgoing.status).json(outgoing.result.value);
  else sendBytes(res, outgoing);
}
