import type { IncomingMessage, RequestListener } from 'node:http';
import { bodyParser } from '@koa/bodyparser';
import Router from '@koa/router';
import express, { type NextFunction, type Request, type Response } from 'express';
import type { Cache, Controller } from 'keepfresh';
import { expressCache } from 'keepfresh/express';
import { koaCache } from 'keepfresh/koa';
import Koa from 'koa';

export const BASE = '/test/v1';
export const INSPECTOR = '/cache';

/** The Host header is checked too, as a web page can point a name of its own at 127.0.0.1. */
function isLoopback({ socket, headers }: IncomingMessage): boolean {
  const fromHere = /^(::1|(::ffff:)?127\.0\.0\.1)$/.test(socket.remoteAddress ?? '');
  return fromHere && /^(localhost|127\.0\.0\.1|\[::1\])(:\d+)?$/.test(headers.host ?? '');
}

function explain(error: unknown): { status: number; body: { error: string } } {
  const { status = 500, message } = error as Error & { status?: number };
  if (status < 500)
    return {
      status,
      body: { error: error instanceof SyntaxError ? `The body is not valid JSON: ${message}` : message },
    };
  console.error(error);
  return { status, body: { error: 'Internal Server Error' } };
}

export function expressApp(cache: Cache, controller: Controller, app = express()): RequestListener {
  const persons = expressCache(cache);
  const router = express.Router();
  persons.mount(router, controller);
  app.use(INSPECTOR, persons.inspector({ authorize: isLoopback }));
  app.use(BASE, express.json(), router);
  app.use((error: unknown, _req: Request, res: Response, _next: NextFunction) => {
    const { status, body } = explain(error);
    res.status(status).json(body);
  });
  return app;
}

export function koaApp(cache: Cache, controller: Controller, app = new Koa()): RequestListener {
  const persons = koaCache(cache);
  const router = new Router({ prefix: BASE });
  persons.mount(router, controller);
  app.use(new Router().all(INSPECTOR, persons.inspector({ authorize: (ctx) => isLoopback(ctx.req) })).routes());
  app.use((ctx, next) => next().catch((error: unknown) => Object.assign(ctx, explain(error))));
  app.use(bodyParser({ enableTypes: ['json'] }));
  app.use(router.routes());
  return app.callback();
}
