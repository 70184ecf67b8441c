// Express and Koa behind one small interface, so that one suite runs on both.
import { pipeline, Readable } from 'node:stream';
import { bodyParser } from '@koa/bodyparser';
import Router from '@koa/router';
import express5 from 'express';
import express4 from 'express4';
import { expressCache } from 'keepfresh/express';
import { koaCache } from 'keepfresh/koa';
import Koa3 from 'koa';
import koaMount from 'koa-mount';
import Koa2 from 'koa2';

const expressIo = (req, res) => ({
  req,
  res,
  params: req.params,
  query: req.query,
  body: req.body,
  state: res.locals,
  user: req.user,
  session: req.session,
  signIn: (user) => void (req.user = user),
  set: (name, value) => void res.set(name, value),
  vary: (name) => void res.vary(name),
  status: (status) => void res.status(status),
  redirect: (url) => res.redirect(url),
});

const koaIo = (ctx) => ({
  req: ctx.req,
  res: ctx.res,
  params: ctx.params,
  query: ctx.query,
  body: ctx.request.body,
  state: ctx.state,
  user: ctx.state.user,
  session: ctx.session,
  signIn: (user) => void (ctx.state.user = user),
  set: (name, value) => ctx.set(name, value),
  vary: (name) => ctx.vary(name),
  status: (status) => void (ctx.status = status),
  redirect: (url) => ctx.redirect(url),
});

const ignore = () => undefined;

export const onExpress = (express, major) => ({
  family: 'express',
  major,
  bare: express,
  routeCache: expressCache,
  create() {
    const app = express().set('env', 'test').use(express.json());
    return { app, router: app, listener: () => app, trustProxy: () => app.set('trust proxy', true) };
  },
  router: () => express.Router(),
  mount: (app, path, router) => app.use(path, router),
  /** What `fn` returns is the body. */
  handler: (fn) => async (req, res, next) => {
    try {
      const body = await fn(expressIo(req, res));
      if (body instanceof Readable) pipeline(body, res, ignore);
      else if (body !== undefined) res.send(body);
      else if (!res.headersSent) res.end();
    } catch (error) {
      next(error);
    }
  },
  /** `fn` writes to Node's response itself. */
  raw: (fn) => (req, res, next) => Promise.resolve(fn(res, req)).catch(next),
  /** Runs `fn` and goes on to the next middleware. */
  before: (fn) => (req, res, next) => Promise.resolve(fn(expressIo(req, res))).then(() => next(), next),
});

const onKoa = (Koa, major) => ({
  family: 'koa',
  major,
  bare: () => new Koa(),
  routeCache: koaCache,
  create() {
    const app = Object.assign(new Koa(), { silent: true }).use(bodyParser());
    const router = new Router();
    return { app, router, listener: () => app.use(router.routes()).callback(), trustProxy: () => (app.proxy = true) };
  },
  router: () => new Router(),
  mount: (app, path, router) => app.use(koaMount(path, router.routes())),
  handler: (fn) => async (ctx) => {
    const body = await fn(koaIo(ctx));
    if (body !== undefined) ctx.body = body;
  },
  raw: (fn) => (ctx) => {
    ctx.respond = false;
    ctx.res.statusCode = 200;
    return fn(ctx.res, ctx.req);
  },
  before: (fn) => async (ctx, next) => {
    await fn(koaIo(ctx));
    await next();
  },
});

export const FRAMEWORKS = {
  'Express 5': onExpress(express5, 5),
  'Express 4': onExpress(express4, 4),
  'Koa 3': onKoa(Koa3, 3),
  'Koa 2': onKoa(Koa2, 2),
};
