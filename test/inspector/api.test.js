import { expect } from 'chai';
import { watchSqlite } from 'keepfresh/sqlite';
import { expectHit, expectMiss } from 'keepfresh/testing';
import Database from 'libsql';
import { ADVICE, COOKIE_ADVICE, TRACKING_ADVICE, UNUSED_ADVICE } from '../../lib/inspector/advice.js';
import { forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { times } from '../support/order.js';

const OWN = { 'X-Keepfresh-Inspector': '1' };

forEachSetUp(
  'the inspector',
  (makeApp) => {
    async function inspected(authorize = () => true) {
      const t = makeApp();
      t.app.use(t.before((io) => io.req.headers.authorization && io.signIn({ id: 'scope-value' })));
      t.router.all('/deep/path', t.inspector({ authorize }));
      t.router.get(
        '/p/:id',
        t.cacheable({ key: 'p:{params.id}', tags: ['list'] }),
        t.handler(() => ['secret-body']),
      );
      t.router.get(
        '/me',
        t.cacheable({ key: 'me:{headers.authorization}', scope: '{user.id}' }),
        t.handler(() => ['secret-body']),
      );
      t.router.delete(
        '/p/:id',
        t.evict({ key: 'p:{params.id}' }),
        t.handler(() => []),
      );
      const api = await t.start();
      const view = async (query) =>
        (
          await api
            .get('/deep/path')
            .query({ cache: 'test', ...query })
            .expect(200)
        ).body;
      return { t, api, view, change: (query) => api.post('/deep/path').query({ cache: 'test', ...query }) };
    }

    it('shows what each route varies by, and advises on a part with many values', async () => {
      const t = makeApp();
      t.router.all('/inspect', t.inspector({ authorize: () => true }));
      t.get('/a', t.cacheable(), ({ req }) => [req.headers['x-shape'], req.headers['user-agent']]);
      const api = await t.start();
      for (let i = 0; i < 20; i++) await api.get('/a').set('User-Agent', `secret-agent-${i}`);
      const { body, text } = await api.get('/inspect?view=summary');
      const [agent, shape] = body.caches.find(({ name }) => name === 'test').variesBy['GET /a'];
      expect(shape).to.deep.equal({ kind: 'header', name: 'x-shape', values: 1 });
      expect(agent).to.include({ name: 'user-agent', values: 20 });
      expect(agent.advice).to.match(/give `vary` a function/);
      expect(text).not.to.include('secret-agent');
    });

    async function diagnosed(declare) {
      const t = makeApp();
      t.router.all('/inspect', t.inspector({ authorize: () => true }));
      declare(t);
      const api = await t.start();
      async function summary() {
        const { body, text } = await api.get('/inspect?view=summary');
        expect(text).not.to.include('secret');
        return body.caches.find(({ name }) => name === 'test');
      }
      return { t, api, summary };
    }
    const plainRoute = (t) => t.get('/a', t.cacheable(), () => []);
    const advised = (parts) => parts.filter(({ advice }) => advice).map(({ kind, name }) => [kind, name]);

    it('names a query parameter that changes, as soon as a few requests have missed', async () => {
      const { api, summary } = await diagnosed(plainRoute);
      for (let i = 0; i < 3; i++) await api.get(`/a?page=1&t=secret${i}`);
      const parts = (await summary()).variesBy['GET /a'];
      expect(advised(parts)).to.deep.equal([['query', 't']]);
      expect(parts.at(-1).advice).to.include("query: { except: ['t'] }");
    });

    it('gives no advice on a few values that mostly hit', async () => {
      const { api, summary } = await diagnosed(plainRoute);
      for (let i = 0; i < 12; i++) await api.get(`/a?page=${i % 4}`);
      expect(advised((await summary()).variesBy['GET /a'])).to.deep.equal([]);
    });

    it('advises on a route whose entries expire before they are used, and on no other', async () => {
      const { t, api, summary } = await diagnosed((t) => {
        plainRoute(t);
        t.get('/brief', t.cacheable({ ttl: 60 }), () => []);
        t.get('/varied', t.cacheable(), () => []);
        t.get('/refused', t.cacheable({ unless: () => true }), () => []);
      });
      for (let i = 0; i < 10; i++) {
        for (const path of ['/a', '/brief', `/varied?t=${i}`, '/refused']) await api.get(path);
        await t.clock.advance('1s');
      }
      expect((await summary()).unused).to.deep.equal({ 'GET /brief': { stored: 10, advice: UNUSED_ADVICE } });
    });

    it('points out query parameters whose names change', async () => {
      const { api, summary } = await diagnosed(plainRoute);
      for (let i = 0; i < 40; i++) await api.get(`/a?${1000 + i}`);
      const parts = (await summary()).variesBy['GET /a'];
      expect([parts.length, advised(parts)]).to.deep.equal([1, [['query-names', '']]]);
    });

    it('names a changing header that picks a variant without being read', async () => {
      const { api, summary } = await diagnosed(plainRoute);
      for (let i = 0; i < 3; i++) await api.get('/a').set('X-User-Clock', `secret${i}`).expect(expectMiss);
      expect(advised((await summary()).variesBy['GET /a'])).to.deep.equal([['client-header', 'x-user-clock']]);
    });

    for (const [reason, options] of [
      ['credentials', {}],
      ['scope', { scope: '{user.id=guest}' }],
    ]) {
      it(`names a guest's cookie under "${reason}", and advises the option that makes it hit`, async () => {
        const { t, api, summary } = await diagnosed((t) => {
          t.get('/a', t.cacheable(options), () => []);
          t.get('/fixed', t.cacheable({ ...options, credentialCookies: ['connect.sid'] }), () => []);
        });
        await api.get('/a').set('Cookie', 'theme=secret; _ga=1; secret-without-name');
        t.takeErrors();
        const { causes, advice } = (await summary()).refusals['GET /a'][reason];
        expect(causes.map(({ kind, name }) => `${kind} ${name}`)).to.deep.equal([
          'cookie theme',
          'cookie (without a value)',
        ]);
        expect(advice).to.equal(COOKIE_ADVICE).and.include("credentialCookies: ['connect.sid']");
        for (const outcome of [expectMiss, expectHit])
          await api.get('/fixed').set('Cookie', 'theme=dark').expect(outcome);
      });
    }

    it('does not blame the cookies of a request that has a user or a credential header', async () => {
      const { api, summary } = await diagnosed((t) => {
        t.app.use(t.before((io) => io.req.headers.cookie?.includes('sid') && io.signIn({ id: 'secret' })));
        plainRoute(t);
      });
      await api.get('/a').set('Cookie', 'sid=secret');
      await api.get('/a').set({ Cookie: 'theme=dark', 'X-API-Key': 'secret' });
      expect((await summary()).refusals['GET /a'].credentials).to.deep.equal({
        causes: [
          { kind: 'user', name: '' },
          { kind: 'header', name: 'x-api-key' },
        ],
        advice: ADVICE.credentials,
      });
    });

    it('keeps only a few names of cookies, however many clients send', async () => {
      const { api, summary } = await diagnosed(plainRoute);
      await api.get('/a').set('Cookie', times(50, (i) => `c${i}${'x'.repeat(100)}=1`).join(';'));
      const { causes } = (await summary()).refusals['GET /a'].credentials;
      expect(causes.map(({ name }) => name.length)).to.deep.equal(Array(8).fill(60));
    });

    it('names the status, and the cookie that a handler sets', async () => {
      const { api, summary } = await diagnosed((t) => {
        t.get('/gone', t.cacheable(), (io) => (io.status(410), []));
        t.get('/visit', t.cacheable(), ({ res }) => (res.setHeader('Set-Cookie', 'visit=secret'), []));
      });
      await api.get('/gone').expect(410);
      await api.get('/visit');
      const { refusals } = await summary();
      expect(refusals['GET /gone'].status.causes).to.deep.equal([{ kind: 'status', name: '410' }]);
      expect(refusals['GET /visit']['set-cookie']).to.deep.equal({
        causes: [{ kind: 'cookie', name: 'visit' }],
        advice: ADVICE['set-cookie'],
      });
    });

    const WHOLE_TABLE = "SELECT name FROM items WHERE id = 1 UNION SELECT 'secret'";

    async function tracked() {
      const db = new Database(':memory:');
      db.exec("CREATE TABLE items (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO items VALUES (1, 'a'), (2, 'b')");
      const inspection = await diagnosed((t) => {
        const watcher = watchSqlite(t.manager, db);
        afterTest(() => watcher.close());
        t.get('/row', t.cacheable({ track: true }), () => db.prepare('SELECT name FROM items WHERE id = 1').all());
        t.get('/table', t.cacheable({ track: true }), () => db.prepare(WHOLE_TABLE).all());
      });
      for (const path of ['/row', '/table']) await inspection.api.get(path).expect(expectMiss);
      return { ...inspection, db, write: () => db.prepare('UPDATE items SET name = ? WHERE id = 2').run('secret') };
    }

    it('lists the statements that fell back to whole tables, without their values', async () => {
      const { routes } = (await (await tracked()).summary()).tracking;
      expect(routes.map(({ route, fallbacks }) => [route, fallbacks.length])).to.deep.equal([
        ['GET /row', 0],
        ['GET /table', 1],
      ]);
      const [{ statement, reason, count }] = routes[1].fallbacks;
      expect([statement, reason]).to.satisfy((texts) => texts.every((text) => /union/i.test(text)));
      expect(count).to.equal(1);
    });

    it('lists the writes that fell back to whole tables', async () => {
      const { db, write, summary } = await tracked();
      write();
      db.prepare("INSERT INTO items SELECT 3, 'secret'").run();
      expect((await summary()).tracking.writeFallbacks).to.deep.equal([
        { statement: 'insert into items select ?', reason: 'it inserts the rows of a query', count: 1 },
      ]);
    });

    it('never advises ignoring a table that a route reads', async () => {
      const { api, summary, write } = await tracked();
      write();
      await api.get('/table').expect(expectMiss);
      const { tracking } = await summary();
      expect(tracking.endedBy).to.deep.equal([{ name: 'table:items', count: 1, advice: TRACKING_ADVICE.table }]);
      expect(JSON.stringify([tracking, ADVICE, TRACKING_ADVICE])).not.to.include('ignore');
    });

    it('shows tracked invalidations among the evictions, with one row for writes to the same tables', async () => {
      const { t, api, write } = await tracked();
      write();
      await t.cache.evict('key');
      await t.manager.changed('rates');
      write();
      const { evictions } = (await api.get('/inspect?view=summary')).body;
      expect(evictions.map(({ source, names, count }) => [source, names[0].text, count])).to.deep.equal([
        ['database', 'table:items', 2],
        ['manager.changed()', 'rates', 1],
        ['cache.evict()', 'key', undefined],
      ]);
    });

    it('needs authorize', () => {
      for (const options of [undefined, {}, { authorize: true }])
        expect(() => makeApp().inspector(options)).to.throw(/authorize of inspector/);
    });

    it('responds with 403 unless authorize gives true', async () => {
      const { api, change } = await inspected(
        async ({ headers }) => headers['x-allow'] === 'yes' || headers['x-allow'],
      );
      for (const headers of [{}, { 'X-Allow': 'no' }]) {
        for (const request of [api.get('/deep/path'), api.get('/deep/path?view=summary'), change({ all: '' }).set(OWN)])
          await request.set(headers).expect(403);
      }
      await api.get('/deep/path').set('X-Allow', 'yes').expect(200);
    });

    it('sends a strict policy and no-store', async () => {
      const { api } = await inspected();
      const { headers } = await api
        .get('/deep/path')
        .expect('Content-Type', /html/)
        .expect('Cache-Control', 'no-store');
      expect(headers['content-security-policy'])
        .to.include("default-src 'none'")
        .and.include("frame-ancestors 'none'")
        .and.not.include('unsafe');
      await api.get('/deep/path?view=summary').expect('Cache-Control', 'no-store');
    });

    it('shows routes, evictions and keys, but no body, credential or scope value', async () => {
      const { api, view } = await inspected();
      for (const url of ['/p/1', '/p/2', '/p/2']) await api.get(url);
      await api.get('/me?token=secret-query').set('Authorization', 'secret-token');
      await api.delete('/p/1');
      const [summary, { keys }] = [await view({ view: 'summary' }), await view({ view: 'keys' })];
      expect(summary.caches[0].routes['GET /p/:id']).to.include({ hits: 1, misses: 2 });
      expect(summary.evictions[0]).to.deep.include({ source: 'DELETE /p/:id', names: [{ kind: 'keys', text: 'p:1' }] });
      expect(keys).to.have.length(2);
      expect(keys.find(({ text }) => text === 'p:2')).to.include({ variants: 1, msLeft: 300_000 });
      expect(JSON.stringify([summary, keys])).not.to.match(/secret-|scope-value/);
    });

    it('evicts a key, a tag or all', async () => {
      const { api, view, change } = await inspected();
      await api.get('/p/1');
      const [{ id, tags }] = (await view({ view: 'keys', search: 'p:1' })).keys;
      for (const target of [{ key: id }, ...tags.map((tag) => ({ tag: tag.id })), { text: 'list' }, { all: '' }]) {
        await change(target).set(OWN).expect(200);
        await api.get('/p/1').expect(expectMiss);
      }
      await change({}).set(OWN).expect(400);
      await change({ cache: 'none', all: '' }).set(OWN).expect(404);
    });

    it('changes nothing for a request that another site could make', async () => {
      const { api, change } = await inspected();
      await api.get('/p/1');
      for (const headers of [
        {},
        { ...OWN, 'Sec-Fetch-Site': 'cross-site' },
        { ...OWN, 'Sec-Fetch-Site': 'same-site' },
        { ...OWN, Origin: 'http://elsewhere.test' },
        { ...OWN, Origin: 'null' },
      ]) {
        await change({ all: '' }).set(headers).expect(403);
      }
      await api.get('/deep/path?cache=test&all').set(OWN).expect('Content-Type', /html/);
      await api.get('/deep/path?view=summary').set('Sec-Fetch-Site', 'cross-site').expect(403);
      await api.put('/deep/path?cache=test&all').set(OWN).expect(405);
      await api.get('/p/1').expect(expectHit);
    });
  },
  ({ early }) => !early,
);
