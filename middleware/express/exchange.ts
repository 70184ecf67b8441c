import type { RequestListener, ServerResponse } from 'node:http';
import type { NextFunction, Request, Response } from 'express';
import { setCacheStatus } from '../../lib/http/protocol/cache-status.js';
import type { Exchange, Observer, Outgoing } from '../../lib/http/exchange.js';
import { sendBytes } from '../../lib/http/response/node-response.js';
import { Tap } from '../../lib/http/response/tap.js';
import { shareHiddenClass } from './shape.js';

interface RouteInfo {
  readonly path: unknown;
  readonly stack: readonly { readonly handle: unknown; readonly method?: string }[];
}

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
  }

  get request(): Request {
    return this.req;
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

  get state(): unknown {
    return this.res.locals;
  }

  get session(): unknown {
    return (this.req as { session?: unknown }).session;
  }

  isOnOwnRoute(middleware: unknown): boolean {
    const layers = (this.req.route as RouteInfo | undefined)?.stack.filter(({ handle }) => handle === middleware) ?? [];
    return layers.length > 0 && layers.every(({ method }) => method !== undefined && method !== 'options');
  }

  application(): RequestListener {
    let app: RequestListener & { parent?: RequestListener } = this.req.app;
    while (app.parent) app = app.parent;
    return app;
  }

  pass(cacheStatus?: string): void {
    if (cacheStatus && !this.res.headersSent) setCacheStatus(this.res, cacheStatus);
    this.next();
  }

  observe(observer: Observer): void {
    const { res } = this;
    const { onResult } = observer;
    const { json } = res;
    if (onResult) {
      const observed = (value: unknown): Response => {
        res.json = json;
        onResult(value);
        return res.json(value);
      };
      res.json = observed;
    }
    new Tap(res, observer, onResult ? (_, outgoing) => send(Object.assign(res, { json }), outgoing) : send);
    this.next();
  }

  send(outgoing: Outgoing): void {
    send(this.res, outgoing);
  }
}

function send(res: ServerResponse, outgoing: Outgoing): void {
  if (outgoing.result) (res as Response).status(outgoing.status).json(outgoing.result.value);
  else sendBytes(res, outgoing);
}
