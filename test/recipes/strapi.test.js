// Strapi is too large to install here. This stand-in has its route tables, its order of middleware and its `ctx.state.auth`.
import Router from '@koa/router';
import { expect } from 'chai';
import * as keepfresh from 'keepfresh';
import * as koa from 'keepfresh/koa';
import { watchPostgres } from 'keepfresh/postgres';
import { expectHit, expectMiss } from 'keepfresh/testing';
import Koa from 'koa';
import pg from 'pg';
import supertest from 'supertest';
import { bypass } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { listen } from '../support/client.js';
import { describePostgres, newDatabase, poolOn } from '../support/postgres.js';
import { blocksOf } from './recipe.js';

function lifecycleOf(code) {
  function watch(...args) {
    const watcher = watchPostgres(...args);
    afterTest(() => watcher.close());
  }
  const modules = { keepfresh, 'keepfresh/koa': koa, 'keepfresh/postgres': { watchPostgres: watch }, pg };
  const module = {};
  new Function('require', 'module', code)((name) => modules[name], module);
  afterTest(module.exports.destroy);
  return module.exports;
}

async function startStrapi(code) {
  const pool = poolOn(
    (await newDatabase("CREATE TABLE articles (title text); INSERT INTO articles VALUES ('Old')")).url,
  );
  const query = (text) => async (ctx) => void (ctx.body = (await pool.query(text)).rows);
  const routes = [
    { method: 'GET', handler: query('SELECT title FROM articles') },
    { method: 'PUT', handler: query("UPDATE articles SET title = 'New'") },
  ];
  const strapi = { apis: { article: { routes: { article: { routes } } } }, server: new Koa() };
  const lifecycle = lifecycleOf(code);
  lifecycle.register({ strapi });
  lifecycle.bootstrap?.({ strapi });

  function authenticate(ctx, next) {
    const [name = 'users-permissions', id] = ctx.headers.authorization?.split(' ') ?? [];
    ctx.state.auth = { strategy: { name }, credentials: id ? { id } : null };
    return next();
  }
  const router = new Router();
  for (const { method, config, handler } of routes)
    router[method.toLowerCase()]('/api/articles', authenticate, ...(config?.middlewares ?? []), handler);
  const api = supertest(await listen(strapi.server.use(router.routes()).callback()));
  return { read: (headers = {}) => api.get('/api/articles').set(headers), write: () => api.put('/api/articles') };
}

describePostgres('the recipe for Strapi', () => {
  const [perRoute, forGuests, ...others] = blocksOf('Strapi 5');
  const USER = { Authorization: 'users-permissions 1' };

  it('gives guests, each user and each token a copy, until a write', async () => {
    expect(others).to.deep.equal([]);
    const { read, write } = await startStrapi(perRoute);
    for (const title of ['Old', 'New']) {
      for (const outcome of [expectMiss, expectHit]) {
        for (const headers of [{}, USER, { Authorization: 'api-token 1' }])
          await read(headers).expect(outcome).expect([{ title }]);
      }
      await read({ Cookie: 'theme=dark' }).expect(expectHit);
      await write().expect(200);
    }
  });

  it('caches only for guests when it comes before authentication', async () => {
    const { read, write } = await startStrapi(perRoute.split('module.exports')[0] + forGuests);
    for (const title of ['Old', 'New']) {
      for (const outcome of [expectMiss, expectHit]) await read().expect(outcome).expect([{ title }]);
      await read(USER).expect(...bypass('credentials'));
      await write().expect(200);
    }
  });
});
