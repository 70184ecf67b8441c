import type { RequestListener } from 'node:http';
import { bodyParser } from '@koa/bodyparser';
import Router from '@koa/router';
import express, { type NextFunction, type Request, type Response } from 'express';
import type { Cache, Controller } from 'keepfresh';
import { expressCache } from 'keepfresh/express';
import { koaCache } from 'keepfresh/koa';
import Koa from 'koa';
import { explain, INSPECTOR, isLoopback } from '../serving.js';

export const BASE = '/test/v1';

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
