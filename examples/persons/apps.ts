import type { RequestListener } from 'node:http';
import Router from '@koa/router';
import express, { type NextFunction, type Request, type Response } from 'express';
import type { Cache, Controller } from 'keepfresh';
import { expressCache } from 'keepfresh/express';
import { koaCache } from 'keepfresh/koa';
import Koa from 'koa';
import { jsonBody, koaJsonBody } from '../json-body.js';
import { explain, INSPECTOR, isLoopback } from '../serving.js';

export const BASE = '/test/v1';

export function expressApp(cache: Cache, controller: Controller, app = express()): RequestListener {
  const persons = expressCache(cache);
  const router = express.Router();
  persons.mount(router, controller);
  app.use(INSPECTOR, persons.inspector({ authorize: isLoopback }));
  app.use(BASE, jsonBody, router);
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
  app.use(koaJsonBody);
  app.use(router.routes());
  return app.callback();
}
