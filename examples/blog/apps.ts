import type { RequestListener } from 'node:http';
import Router from '@koa/router';
import express, { type NextFunction, type Request, type Response } from 'express';
import type { Cache, CacheableOptions, Controller } from 'keepfresh';
import { expressCache } from 'keepfresh/express';
import { koaCache } from 'keepfresh/koa';
import Koa from 'koa';
import { jsonBody, koaJsonBody } from '../json-body.js';
import { explain, INSPECTOR, isLoopback } from '../serving.js';
import { userOf } from './accounts.js';
import type { Database } from './database.js';

export interface Blog {
  readonly db: Database;
  readonly routes: Controller;
  readonly cache: Cache;
  /** For every GET at once. */
  readonly cacheable?: CacheableOptions;
}

/** Guests share a page, and each author has their own. */
export const EVERY_PAGE: CacheableOptions = { scope: '{user.id=guest}' };

/** A key that is taken, or that points nowhere. */
function explainConflict(error: unknown): ReturnType<typeof explain> {
  const { sqlState, code } = error as { sqlState?: string; code?: string };
  const isConflict = /^(23|40|SQLITE_CONSTRAINT)/.test(String(sqlState ?? code));
  return isConflict
    ? { status: 409, body: { error: 'That name is taken, or what it refers to does not exist.' } }
    : explain(error);
}

export function expressBlog({ db, routes, cache, cacheable }: Blog): RequestListener {
  const app = express();
  const pages = expressCache(cache);
  app.use(INSPECTOR, pages.inspector({ authorize: isLoopback }));
  app.use(jsonBody, async (req, _res, next) => {
    Object.assign(req, { user: await userOf(db, req.headers.authorization) });
    next();
  });
  if (cacheable) app.use(pages.cacheable(cacheable));
  pages.mount(app, routes);
  return app.use((error: unknown, _req: Request, res: Response, _next: NextFunction) => {
    const { status, body } = explainConflict(error);
    res.status(status).json(body);
  });
}

export function koaBlog({ db, routes, cache, cacheable }: Blog): RequestListener {
  const [app, router] = [new Koa(), new Router()];
  const pages = koaCache(cache);
  app.use(new Router().all(INSPECTOR, pages.inspector({ authorize: (ctx) => isLoopback(ctx.req) })).routes());
  app.use((ctx, next) => next().catch((error: unknown) => Object.assign(ctx, explainConflict(error))));
  app.use(koaJsonBody).use(async (ctx, next) => {
    ctx.state.user = await userOf(db, ctx.headers.authorization);
    await next();
  });
  if (cacheable) app.use(pages.cacheable(cacheable));
  pages.mount(router, routes);
  return app.use(router.routes()).callback();
}
