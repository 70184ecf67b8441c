import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { gate, times, until } from '../support/order.js';
import { forEachStore } from '../support/stores.js';
import { DATABASES } from './databases.js';

const SCHEMA = `
  CREATE TABLE stock (id int PRIMARY KEY, n int); INSERT INTO stock VALUES (1, 10);
  CREATE TABLE prices (n int); INSERT INTO prices VALUES (5);
  CREATE TABLE roles (n int); INSERT INTO roles VALUES (1);
  CREATE TABLE visits (n int);
  CREATE TABLE notes (body text)`;

const VOLATILE = {
  sqlite: ['SELECT n FROM stock ORDER BY RANDOM()', 'SELECT hex(randomblob(4)) FROM stock'],
  postgres: [
    'SELECT n FROM stock ORDER BY RANDOM()',
    'SELECT gen_random_uuid() FROM stock',
    'SELECT n FROM stock FOR NO KEY UPDATE SKIP LOCKED',
    'SELECT * FROM (SELECT n FROM stock FOR SHARE) locked',
    'WITH added AS (INSERT INTO visits VALUES (1) RETURNING n) SELECT * FROM added',
  ],
};
const CLOCKS = {
  sqlite: ['CURRENT_TIMESTAMP', "datetime('now', '-1 day')", 'unixepoch()'],
  postgres: ['CURRENT_DATE', "pg_catalog.now() - interval '1 day'", 'clock_timestamp()', "'today'::date"],
};

for (const [driver, { describe: describeDriver, dialect, open }] of Object.entries(DATABASES)) {
  async function watchedBy(t, options) {
    const db = await open(SCHEMA);
    db.watch(t.manager, options);
    const valueOf = async (table, query = db.query) => String((await query(`SELECT n FROM ${table}`))[0].n);
    return { ...db, t, valueOf };
  }

  describeDriver(`tracking fails safe on ${driver}`, () => {
    forEachStore('values and functions', (makeCache) => {
      async function watched({ ignore, ...options } = {}) {
        const db = await watchedBy(makeCache({ track: true, ...options }), { ignore });
        const { cache } = db.t;
        let keys = 0;
        async function isStored(load) {
          await cache.getOrLoad(++keys, async () => (await load(), true));
          return cache.has(keys);
        }
        return { ...db, cache, isStored };
      }

      it('stores a function that read nothing, with one warning, unless it has dependsOn', async () => {
        const { t, cache, valueOf } = await watched();
        await valueOf('stock');
        let runs = 0;
        const square = cache.wrap(async (n) => (runs++, n * n), { name: 'square' });
        const cube = cache.wrap(async (n) => n ** 3, { name: 'cube', dependsOn: ['maths'] });
        for (const n of [2, 3, 2, 3]) await Promise.all([square(n), cube(n)]);
        expect(runs).to.equal(2);
        expect(t.errors[0].message).to.include('square');
        expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_NOT_TRACKED']);
      });

      it('does not store the fallback of a failed query, nor the load around it', async () => {
        const { cache, query, valueOf, isStored } = await watched();
        const fallback = async () => [await valueOf('stock'), await query('SELECT typo FROM prices').catch(() => 0)];
        expect(await isStored(fallback)).to.equal(false);
        expect(await isStored(() => cache.getOrLoad('inner', fallback))).to.equal(false);
        expect(await isStored(() => valueOf('stock'))).to.equal(true);
      });

      it('does not store a load that writes, locks or draws a random value', async () => {
        const { query, isStored } = await watched();
        for (const sql of ['INSERT INTO visits VALUES (1)', ...VOLATILE[dialect]])
          expect(await isStored(() => query(sql)), sql).to.equal(false);
        expect(await isStored(() => query("SELECT 'random() FOR UPDATE' AS random FROM stock"))).to.equal(true);
      });

      it('stores a load that writes only to an ignored table', async () => {
        const { query, valueOf, isStored } = await watched({ ignore: ['visits'] });
        expect(await isStored(() => valueOf('stock').then(() => query('INSERT INTO visits VALUES (1)')))).to.equal(
          true,
        );
      });

      it('keeps what read the clock for a second, also in the load around it, unless the call has a ttl', async () => {
        const { t, cache, query } = await watched({ ttl: '1h' });
        for (const clock of CLOCKS[dialect]) {
          const load = async () => (await query(`SELECT n, ${clock} FROM stock`)).length;
          await cache.getOrLoad('outer', () => cache.getOrLoad('inner', load));
          await cache.getOrLoad('own', load, { ttl: '1m' });
          const kept = async () => [...(await cache.getMany(['outer', 'inner', 'own'])).keys()];
          expect(await kept(), clock).to.deep.equal(['outer', 'inner', 'own']);
          t.clock.advance(1000);
          expect(await kept(), clock).to.deep.equal(['own']);
          await cache.clear();
        }
      });

      for (const [ending, left] of Object.entries({ COMMIT: '4', ROLLBACK: '10' })) {
        it(`runs the loader while a transaction has written its table, up to the ${ending}`, async () => {
          const { cache, connect, valueOf } = await watched();
          const own = await connect();
          const stock = cache.wrap(() => valueOf('stock', own), { name: 'stock' });
          await stock();
          await cache.getOrLoad('price', () => valueOf('prices'));
          await own('BEGIN');
          for (let sale = 0; sale < 2; sale++) await own(`UPDATE stock SET n = ${(await stock()) - 3}`);
          expect([await stock(), await cache.getOrLoad('price', () => 'loaded')]).to.deep.equal(['4', '5']);
          await own(ending);
          expect(await stock()).to.equal(left);
        });
      }

      it('adds up dependsOn of the manager, the cache and the call', async () => {
        const { t, query, valueOf } = await watched({ dependsOn: ['table:roles'] });
        const cache = t.manager.cache('memos', { dependsOn: ['table:prices'] });
        const writes = { roles: false, prices: false, visits: false, stock: false, notes: true };
        for (const [table, isKept] of Object.entries(writes)) {
          await cache.getOrLoad('a', () => valueOf('stock'), { dependsOn: ['table:visits'] });
          expect(await cache.has('a')).to.equal(true);
          await query(table === 'stock' ? 'UPDATE stock SET n = 2' : `INSERT INTO ${table} VALUES ('1')`);
          expect(await cache.has('a'), table).to.equal(isKept);
        }
      });

      it('gives a shared promise to a load that has made a query of its own before', async () => {
        const { cache, query, valueOf } = await watched();
        const [first, second] = [gate(), gate()];
        const shared = first.pass().then(() => valueOf('prices'));
        const loading = cache.getOrLoad('total', async () => {
          const stock = await valueOf('stock');
          void second.pass();
          return stock * (await shared);
        });
        await second.reached;
        first.open();
        expect(await loading).to.equal(50);
        await query('UPDATE prices SET n = 6');
        expect(await cache.has('total')).to.equal(false);
      });

      it('takes a search text with quotes for a text', async () => {
        const { cache, query, valueOf } = await watched();
        await cache.getOrLoad('stock', () => valueOf('stock'));
        for (const text of ["O''Brien; DROP TABLE stock", 'C:\\', "it\\''s", '" -- /* $$']) {
          await cache.getOrLoad(text, () => query(`SELECT * FROM notes WHERE body LIKE '%${text}'`));
          expect([await cache.has(text), await cache.has('stock')], text).to.deep.equal([true, true]);
        }
      });

      it('reports once what keeps invalidating everything, but not a migration', async () => {
        const { t, cache, query, valueOf } = await watched();
        for (const name of times(5, (index) => `made_${index}`)) await query(`CREATE TABLE ${name} (n int)`);
        expect(t.takeErrors()).to.deep.equal([]);
        for (let round = 0; round < 6; round++) {
          await cache.getOrLoad('stock', () => valueOf('stock'));
          await query(`CREATE TABLE scratch_${round} (n int)`);
        }
        expect(t.errors[0].message).to.include('CREATE');
        expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_INVALIDATES_ALL']);
      });
    });

    // Early hits need a route's own declaration.
    forEachSetUp(
      'routes',
      (makeApp) => {
        const watched = (options) => watchedBy(makeApp({ track: true }), options);

        it('stores nothing under app.use that read no table, whatever auth has read', async () => {
          const { t, valueOf } = await watched();
          t.app.use(t.before(() => valueOf('roles')));
          t.app.use(t.cacheable());
          t.get('/health', () => 'ok');
          t.get('/stock', () => valueOf('stock'));
          const api = await t.start();
          for (let round = 0; round < 4; round++) await api.get('/health').expect(...detail('no-dependencies'));
          await api.get('/stock').expect(expectMiss);
          await api.get('/stock').expect('10').expect(expectHit);
        });

        it('stores under app.use what has dependsOn', async () => {
          const { t, query } = await watched();
          t.app.use(t.cacheable({ dependsOn: ['table:roles'] }));
          t.get('/menu', () => 'menu');
          const api = await t.start();
          await api.get('/menu').expect(expectMiss);
          await api.get('/menu').expect(expectHit);
          await query('UPDATE roles SET n = 2');
          await api.get('/menu').expect(expectMiss);
        });

        it('stores a route with its own declaration that read nothing, with one warning', async () => {
          const { t, valueOf } = await watched();
          await valueOf('stock');
          t.get('/about/:page', t.cacheable(), () => 'about');
          const api = await t.start();
          for (const page of [1, 2]) await api.get(`/about/${page}`).expect(expectMiss);
          await api.get('/about/1').expect(expectHit);
          expect(t.errors[0].message).to.include('GET /about/:page');
          expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_NOT_TRACKED']);
        });

        it('says why it does not store a failed query or a write, awaited or not', async () => {
          const { t, query, valueOf } = await watched();
          const visit = () => query('INSERT INTO visits VALUES (1)');
          const routes = [
            ['/failed', 'query-failed', () => query('SELECT typo FROM prices').catch(() => 0)],
            ['/awaited', 'side-effect', visit],
            ['/unawaited', 'side-effect', () => void visit()],
            ['/random', 'side-effect', () => query(VOLATILE[dialect][0])],
          ];
          for (const [path, , act] of routes)
            t.get(path, t.cacheable(), () => valueOf('stock').then(async (stock) => (await act(), stock)));
          const api = await t.start();
          for (const [path, reason] of [...routes, ...routes]) await api.get(path).expect(...detail(reason));
          await until(async () => (await query('SELECT * FROM visits')).length === 4);
        });

        it('reports a write that starts after the response, once', async () => {
          const { t, query, valueOf } = await watched();
          const [later, writes] = [gate(), []];
          t.get('/:id', t.cacheable(), () => {
            writes.push(later.pass().then(() => query('INSERT INTO visits VALUES (1)')));
            return valueOf('stock');
          });
          const api = await t.start();
          for (const id of [1, 2]) await api.get(`/${id}`);
          later.open();
          await Promise.all(writes);
          expect(t.errors[0].message).to.include('visits');
          expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_LATE_WRITE']);
        });

        it('stores a response whose outer middleware writes to an ignored table', async () => {
          const { t, query, valueOf } = await watched({ ignore: ['visits'] });
          await valueOf('stock');
          const log = t.before(() => query('INSERT INTO visits VALUES (1)'));
          t.get('/stock', log, t.cacheable(), () => valueOf('stock'));
          const api = await t.start();
          await api.get('/stock').expect(expectMiss);
          await api.get('/stock').expect(expectHit);
        });

        it('keeps a response that read the clock for a second, unless the route has a ttl', async () => {
          const { t, query } = await watched();
          const read = () => query('SELECT n, CURRENT_TIMESTAMP AS at FROM stock');
          t.get('/default', t.cacheable(), read);
          t.get('/own', t.cacheable({ ttl: '1m' }), read);
          const api = await t.start();
          for (const check of [expectMiss, expectHit])
            for (const path of ['/default', '/own']) await api.get(path).expect(check);
          t.clock.advance(1000);
          await api.get('/default').expect(expectMiss);
          await api.get('/own').expect(expectHit);
        });

        it('runs the handler for a request that has an uncommitted write', async () => {
          const { t, connect, valueOf } = await watched();
          const own = await connect();
          const reserve = t.before(async ({ req }) => {
            if (req.headers['x-reserve']) await own('BEGIN').then(() => own('UPDATE stock SET n = 9'));
          });
          t.get('/stock', reserve, t.cacheable(), () => valueOf('stock', own));
          const api = await t.start();
          await api.get('/stock').expect('10');
          await api.get('/stock').set('X-Reserve', '1').expect('9');
          await own('ROLLBACK');
          await api.get('/stock').expect('10');
        });
      },
      ({ early, store }) => !early && store !== 'node-cache',
    );
  });
}
