import Router from '@koa/router';
import { expect } from 'chai';
import { registerMetrics } from 'keepfresh/prometheus';
import { expectHit, expectMiss } from 'keepfresh/testing';
import mount from 'koa-mount';
import { Registry } from 'prom-client';
import { forEachFramework, forEachSetUp } from '../support/apps.js';
import { brief, listenForMismatches } from './findings.js';

/** The routes in the statistics, after a miss and a hit on each path. */
async function namesAfter(t, ...paths) {
  const api = await t.start();
  for (const path of paths) for (const outcome of [expectMiss, expectHit]) await api.get(path).expect(outcome);
  return Object.keys((await t.cache.stats()).routes);
}

const page = (t) => [t.cacheable(), t.handler(() => ({}))];

forEachSetUp('the name of a mounted route', (makeApp, { framework }) => {
  it('has its mount path in findings, statistics, Prometheus and the inspector', async () => {
    const t = makeApp({ verify: 'all' });
    const found = listenForMismatches(t);
    const registry = new Registry();
    registerMetrics(t.manager, { registry });
    let [ticks, name] = [0, 'Old'];
    const list = (read) => framework.router().get('/', t.cacheable(), t.handler(read));
    const rename = t.handler(() => ((name = 'New'), {}));
    const clear = [t.evict({ all: true }), t.handler(() => ({}))];
    framework.mount(
      t.app,
      '/clock',
      list(() => ({ data: ticks++ })),
    );
    framework.mount(
      t.app,
      '/persons',
      list(() => ({ data: name }))
        .put('/:id', rename)
        .delete('/:id', ...clear),
    );
    t.router.all('/cache', t.inspector({ authorize: () => true }));
    expect(await namesAfter(t, '/clock', '/persons')).to.deep.equal(['GET /clock', 'GET /persons']);
    await t.exchange('/persons/1', { method: 'PUT' });
    expect((await found()).map(brief)).to.deep.equal([
      'unstable | GET /clock | $.data',
      'old | GET /persons | $.data | PUT /persons/:id',
    ]);
    expect(await registry.metrics()).to.include('keepfresh_hits_total{cache="test",route="GET /persons"} 1');
    await t.exchange('/persons/1', { method: 'DELETE' });
    expect((await t.exchange('/cache?view=summary')).text)
      .to.include('"GET /persons"')
      .and.include('DELETE /persons/:id');
  });

  it('tells two mounts of one router apart, under a cache for the whole application', async () => {
    const t = makeApp();
    const router = framework.router().get(
      '/:id',
      t.handler(() => ({})),
    );
    t.app.use(t.cacheable());
    for (const path of ['/v1', '/v2']) framework.mount(t.app, path, router);
    expect(await namesAfter(t, '/v1/1', '/v2/1', '/v1/2')).to.deep.equal(['GET /v1/:id', 'GET /v2/:id']);
  });
});

for (const major of [4, 5]) {
  forEachFramework(
    'the name of an Express route',
    (makeApp, { framework: { bare: express } }) => {
      const routerOf = (t, options) => express.Router(options).get('/a', ...page(t));

      it('is one for all ids and spellings of nested mounts', async () => {
        const t = makeApp();
        t.app.use('/users/:userId', express.Router().use('/v:version/my-files/', routerOf(t)));
        const paths = ['/users/1/v1/my-files/a', '/USERS/users/v2/My-Files/a', '/users/%41/v3/my-files/A'];
        expect(await namesAfter(t, ...paths)).to.deep.equal(['GET /users/:userId/v:version/my-files/a']);
      });

      it('is one for a regular expression, and one for each path of a list', async () => {
        const t = makeApp();
        t.app.use(/^\/v\d+/, routerOf(t)).use(['/x/:one', '/y/:other'], routerOf(t));
        expect(await namesAfter(t, '/v1/a', '/v2/a', '/x/1/a', '/y/1/a', '/y/2/a')).to.deep.equal([
          String.raw`GET /(^\/v\d+)/a`,
          'GET /x/:one/a',
          'GET /y/:other/a',
        ]);
      });

      it('leads through sub-applications', async () => {
        const t = makeApp();
        const shop = express().use('/admin', express().use('/pages', routerOf(t)));
        t.app.use('/other', express()).use('/shops/:shop', shop).use('/demo', shop);
        expect(
          await namesAfter(t, '/shops/1/admin/pages/a', '/shops/2/admin/pages/a', '/demo/admin/pages/a'),
        ).to.deep.equal(['GET /shops/:shop/admin/pages/a', 'GET /demo/admin/pages/a']);
      });

      it('has a wildcard for a mount that cannot be found', async () => {
        const t = makeApp();
        const router = routerOf(t);
        t.app.use('/:tenant', (req, res, next) => router(req, res, next));
        expect(await namesAfter(t, '/1/a', '/2/a')).to.deep.equal(['GET /*/a']);
      });

      it('keeps its mount path when an error has left the router', async () => {
        const t = makeApp();
        const fail = (req, res, next) => next(new Error('failed'));
        t.app.use('/users/:id', express.Router().get('/a', t.cacheable(), fail));
        t.app.use('/sub', express().get('/a', t.cacheable(), fail));
        const api = await t.start();
        for (const path of ['/users/1/a', '/sub/a']) await api.get(path).expect(500);
        await t.closed(2);
        expect(Object.keys((await t.cache.stats()).routes)).to.deep.equal(['GET /users/:id/a', 'GET /sub/a']);
      });

      if (major === 5) {
        it('is found where the router keeps no path, as before Express 5.3', async () => {
          const t = makeApp();
          t.app.use('/users/:id/v:version', routerOf(t)).use(/^\/v\d+/, routerOf(t));
          for (const layer of t.app.router.stack) delete layer.rawPath;
          expect(await namesAfter(t, '/Users/users/v1/a', '/users/2/v2/a', '/v1/a', '/v2/a')).to.deep.equal([
            'GET /users/:id/:version/a',
            'GET /*/a',
          ]);
        });
      }
    },
    (facts) => facts.family === 'express' && facts.major === major,
  );
}

forEachFramework(
  'the name of a Koa route',
  (makeApp) => {
    const routesOf = (t, options) => new Router(options).get('/a', ...page(t)).routes();

    it('has the prefixes of nested routers and nested mounts', async () => {
      const t = makeApp();
      const users = new Router().use('/users/:id', routesOf(t, { prefix: '/files' }));
      t.app.use(mount('/api', mount('/v1', users.routes())));
      expect(await namesAfter(t, '/api/v1/users/1/files/a', '/api/v1/USERS/2/files/a?b')).to.deep.equal([
        'GET /api/v1/users/:id/files/a',
      ]);
    });

    it('leaves out a mount that the request has left again', async () => {
      const t = makeApp();
      t.app.use(mount('/api', routesOf(t)));
      t.router.get('/{*rest}', ...page(t));
      expect(await namesAfter(t, '/api/a', '/api/b')).to.deep.equal(['GET /api/a', 'GET /{*rest}']);
    });

    it('has few forms when middleware cuts an id off the URL', async () => {
      const t = makeApp();
      t.app.use((ctx, next) => ((ctx.path = ctx.path.replace(/^\/\d+/, '')), next())).use(mount('/api', routesOf(t)));
      const names = await namesAfter(t, ...Array.from({ length: 10 }, (_, id) => `/${id}/api/a`));
      expect(names.slice(4)).to.deep.equal(['GET /*/api/a']);
    });
  },
  ({ family }) => family === 'koa',
);
