// Real middleware, by what it does, for either framework.
import koaCors from '@koa/cors';
import compression from 'compression';
import cors from 'cors';
import { expressjwt } from 'express-jwt';
import session from 'express-session';
import i18next from 'i18next';
import { handle, LanguageDetector } from 'i18next-http-middleware';
import jwt from 'jsonwebtoken';
import koaCompress from 'koa-compress';
import koaJwt from 'koa-jwt';
import { createSession } from 'koa-session';

const secret = 'test';

export const corsOf = (t) =>
  t.pick({ express: () => cors({ origin: true }), koa: () => koaCors({ origin: (ctx) => ctx.get('Origin') }) })();

export const compressionOf = (t) =>
  t.pick({ express: compression, koa: () => koaCompress({ br: { params: { 1: 1 } } }) })();

export const sessionOf = (t, saveUninitialized) =>
  t.pick({
    express: () => session({ secret, resave: false, saveUninitialized }),
    koa: () => createSession({ signed: false }, t.app),
  })();

/** Lets requests without a token through. The claims are in `req.auth` or `ctx.state.user`. */
export const jwtOf = (t, getToken) =>
  t.pick({
    express: () => expressjwt({ secret, algorithms: ['HS256'], credentialsRequired: false, getToken }),
    koa: () => koaJwt({ secret, passthrough: true, getToken }),
  })();

export const tokenFor = (sub) => jwt.sign({ sub }, secret, { noTimestamp: true });

/** Node-style middleware, on either framework. */
export const connect = (t, middleware) =>
  t.pick({
    express: middleware,
    koa: (ctx, next) => new Promise((done) => middleware(ctx.req, ctx.res, done)).then(next),
  });

/** Sets `req.language` and `Content-Language`, and no `Vary`. */
export function i18nOf(t) {
  const instance = i18next.createInstance().use(LanguageDetector);
  instance.init({ supportedLngs: ['en', 'fr'], fallbackLng: 'en', resources: {}, detection: { order: ['header'] } });
  return connect(t, handle(instance));
}

/** Gives each JSON value to `edit`, in the way that is usual on the framework, for requests that `applies` accepts. */
export const onValue = (t, edit, applies = () => true) =>
  t.pick({
    express(req, res, next) {
      const { json } = res;
      res.json = (value) => json.call(res, applies(req) ? edit(value, req) : value);
      next();
    },
    async koa(ctx, next) {
      await next();
      if (applies(ctx.req) && typeof ctx.body === 'object' && !Buffer.isBuffer(ctx.body) && !ctx.body.pipe)
        ctx.body = edit(ctx.body, ctx.req);
    },
  });

/** Runs `finish` after the handler and before the response leaves. If it rejects, the response is a 500. */
export const beforeResponse = (t, finish) =>
  t.pick({
    express(req, res, next) {
      const { end } = res;
      res.end = (...args) => {
        const failed = () => (res.status(500).removeHeader('Content-Length'), end.call(res));
        Promise.resolve(finish(req)).then(() => end.apply(res, args), failed);
        return res;
      };
      next();
    },
    koa: (ctx, next) => next().then(() => finish(ctx.req)),
  });

/** Responds with 503 when the promise of `expiry` resolves, and lets the handler go on. */
export const timeoutOf = (t, expiry) =>
  t.pick({
    express(req, res, next) {
      expiry(req)?.then(() => res.headersSent || res.sendStatus(503));
      next();
    },
    koa(ctx, next) {
      const expired = expiry(ctx.req)?.then(() => ctx.throw(503));
      return expired ? Promise.race([expired, next()]) : next();
    },
  });

/** A client that keeps its cookies. */
export function browser(t, headers = {}) {
  const jar = new Map();
  return async (path, options = {}) => {
    const cookie = jar.size > 0 && { cookie: [...jar.values()].join('; ') };
    const response = await t.exchange(path, { ...options, headers: { ...headers, ...cookie, ...options.headers } });
    for (const line of response.headers['set-cookie'] ?? []) jar.set(line.split('=')[0], line.split(';')[0]);
    return response;
  };
}
