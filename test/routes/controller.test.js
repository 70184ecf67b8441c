import { expect } from 'chai';
import { crudRoutes, defineController } from 'keepfresh';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';

forEachSetUp(
  'controllers',
  (makeApp) => {
    function serve(t, routes) {
      t.mount(t.router, defineController(routes));
      return t.start();
    }

    it('sends any value as JSON, and nothing as 404', async () => {
      const values = { zero: 0, no: false, text: 'a', empty: '', list: [], null: null };
      const api = await serve(makeApp(), {
        'GET /:name': { cacheable: true, handle: ({ params }) => values[params.name] },
      });
      for (const check of [expectMiss, expectHit]) {
        for (const name of ['zero', 'no', 'text', 'empty', 'list']) {
          const { text } = await api.get(`/${name}`).expect(200).expect('Content-Type', /json/).expect(check);
          expect(text).to.equal(JSON.stringify(values[name]));
        }
        for (const name of ['null', 'undefined']) await api.get(`/${name}`).expect(404);
      }
    });

    it('has a status, middleware before the cache, and errors for the framework', async () => {
      const t = makeApp();
      const refuse = (status) => Promise.reject(Object.assign(new Error('no'), { status }));
      const api = await serve(t, {
        'GET /a': {
          use: t.before((io) => io.req.headers.authorization ?? refuse(401)),
          cacheable: { scope: 'public' },
          handle: () => [],
        },
        'POST /a': { status: 202, handle: ({ body }) => body },
        'DELETE /a': { handle: () => undefined },
        'PATCH /a': { handle: () => refuse(409) },
      });
      for (const check of [expectMiss, expectHit]) await api.get('/a').set('Authorization', 'A').expect(check);
      await api.get('/a').expect(401);
      await api.post('/a').send({ a: 1 }).expect(202, { a: 1 });
      await api.delete('/a').expect(204);
      await api.patch('/a').expect(409);
    });

    it('keeps scoped CRUD routes apart by user, and right for all after a write', async () => {
      const t = makeApp();
      const rows = new Map([['a:b', { id: 'a:b', n: 0 }]]);
      const repository = {
        findAll: () => [...rows.values()],
        findById: (id) => rows.get(id),
        save: (row) => rows.set(row.id, row).get(row.id),
        deleteById: (id) => rows.delete(id),
      };
      t.app.use(t.before((io) => io.signIn({ id: io.req.headers.authorization })));
      const api = await serve(t, crudRoutes('/rows', repository, { scope: '{user.id}', ttl: '1m' }));
      for (const user of 'AB') await api.get('/rows/a:b').set('Authorization', user).expect(expectMiss);
      await api.put('/rows/a:b').set('Authorization', 'A').send({ id: 'other', n: 1 }).expect({ id: 'a:b', n: 1 });
      await api.put('/rows/a:b').set('Authorization', 'A').send([]).expect(400);
      await api.get('/rows/a:b').set('Authorization', 'A').expect(expectHit).expect({ id: 'a:b', n: 1 });
      await api.get('/rows/a:b').set('Authorization', 'B').expect(expectMiss).expect({ id: 'a:b', n: 1 });
      t.clock.advance('1m');
      await api.get('/rows/a:b').set('Authorization', 'A').expect(expectMiss);
    });

    it('refuses a wrong route, and then adds none', async () => {
      const t = makeApp();
      const handle = () => [];
      expect(() => defineController({ '/a': { handle } })).to.throw(/KEEPFRESH_BAD_ROUTE/);
      expect(() => defineController({ 'GET /a': { handler: handle } })).to.throw(/Did you mean "handle"/);
      expect(() => crudRoutes('/a', { findAll: handle })).to.throw(/findById, save and deleteById/);
      expect(() => t.mount(t.router, { 'GET /a': { handle }, 'GET /b': { handle, cacheable: { ttl: 0 } } })).to.throw(
        /BAD_DURATION/,
      );
      await (await t.start()).get('/a').expect(404);
    });
  },
  ({ early }) => !early,
);
