import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { compressionOf, onValue } from '../support/middleware.js';

class Person {
  name = 'a';
}

const isGuest = (req) => req.headers['x-role'] !== 'staff';

forEachSetUp(
  'outer middleware that edits the body',
  (makeApp, { family }) => {
    const EDITS = {
      'an envelope': [(data) => ({ data }), { data: { name: 'a', pay: 1 } }],
      'key conversion': [({ name, pay }) => ({ NAME: name, PAY: pay }), { NAME: 'a', PAY: 1 }],
      'a filter in place': [(value) => (delete value.pay, value), { name: 'a' }],
    };
    for (const [what, [edit, edited]] of Object.entries(EDITS)) {
      for (const keep of ['response', 'result']) {
        for (const roles of [
          ['guest', 'staff'],
          ['staff', 'guest'],
        ]) {
          it(`applies ${what} to guests only, with keep: '${keep}' and ${roles[0]} first`, async () => {
            const t = makeApp();
            t.get('/a', onValue(t, edit, isGuest), t.cacheable({ keep }), () => ({ name: 'a', pay: 1 }));
            const api = await t.start();
            for (const role of [...roles, ...roles]) {
              await api
                .get('/a')
                .set('X-Role', role)
                .expect(role === 'guest' ? edited : { name: 'a', pay: 1 });
            }
            expect(t.runs).to.equal(1);
          });
        }
      }

      it(`applies ${what} once to what a put has stored`, async () => {
        const t = makeApp();
        t.app.use(onValue(t, edit));
        t.get('/a', t.cacheable({ key: 'a' }), () => []);
        t.router.put(
          '/a',
          t.put({ key: '{result.name}' }),
          t.handler(() => ({ name: 'a', pay: 1 })),
        );
        const api = await t.start();
        await api.put('/a').expect(edited);
        await api.get('/a').expect(edited).expect(expectHit);
      });
    }

    it('shows a Date as a Date', async () => {
      const t = makeApp();
      t.get(
        '/a',
        onValue(t, ({ at }) => [at.getTime()]),
        t.cacheable(),
        () => ({ at: new Date(5) }),
      );
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) await api.get('/a').expect(200, [5]).expect(check);
    });

    it('does not store an object with hidden state that middleware asks', async () => {
      class Account {
        #level = 7;
        level = () => this.#level;
        toJSON = () => ({ name: 'a' });
      }
      const t = makeApp();
      t.get(
        '/a',
        onValue(t, (account) => [account.level()]),
        t.cacheable(),
        () => new Account(),
      );
      t.get(
        '/wrapped',
        onValue(t, (data) => ({ data })),
        t.cacheable(),
        () => new Account(),
      );
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) {
        await api
          .get('/a')
          .expect(200, [7])
          .expect(...detail('edited'));
        await api
          .get('/wrapped')
          .expect({ data: { name: 'a' } })
          .expect(check);
      }
    });

    if (family !== 'koa') return;

    it('lets outer middleware change nothing of a response that the handler has ended itself', async () => {
      const t = makeApp();
      t.app.use(async (ctx, next) => {
        await next();
        ctx.set('X-Late', '1');
        Object.assign(ctx, { status: 202, body: 'other' });
      });
      t.router.get('/a', t.cacheable(), (ctx) => {
        ctx.respond = false;
        ctx.res.writeHead(200, { 'Content-Type': 'text/plain' }).end('raw');
      });
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) {
        const { headers } = await api.get('/a').expect(200, 'raw').expect(check);
        expect(headers).not.to.have.property('x-late');
      }
    });

    it('shows outer middleware no body where the handler writes it after returning', async () => {
      const t = makeApp();
      t.app.use(async (ctx, next) => {
        await next();
        ctx.set('X-Role', ctx.get('X-Role'));
        if (ctx.body) ctx.body = { data: ctx.body };
      });
      t.router.get('/a', t.cacheable({ autoVary: false }), (ctx) => {
        Object.assign(ctx, { respond: false, status: 200, type: 'text' });
        setImmediate(() => ctx.res.end('raw'));
      });
      const api = await t.start();
      await api.get('/a').set('X-Role', 'a').expect(200, 'raw').expect('X-Role', 'a').expect(expectMiss);
      await api.get('/a').set('X-Role', 'b').expect(200, 'raw').expect('X-Role', 'b').expect(expectHit);
    });

    it('gives each kind of body back as it was', async () => {
      const t = makeApp();
      const bodies = [() => 'text', () => Buffer.from('{}'), () => [1], () => new Person()];
      const kinds = [];
      t.app.use((ctx, next) => next().then(() => kinds.push(ctx.body.constructor.name)));
      t.get('/:index', t.cacheable(), ({ params }) => bodies[params.index]());
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) {
        for (const index of bodies.keys()) await api.get(`/${index}`).expect(check);
        expect(kinds.splice(0)).to.deep.equal(['String', 'Buffer', 'Array', 'Person']);
      }
    });

    it('does not store a response that is made from what the handler left in the state', async () => {
      const t = makeApp();
      t.app.use((ctx, next) => next().then(() => (ctx.body = { data: ctx.body, total: ctx.state.total })));
      t.get('/a', t.cacheable(), ({ state }) => ((state.total = 9), []));
      const api = await t.start();
      for (let round = 0; round < 2; round++)
        await api
          .get('/a')
          .expect({ data: [], total: 9 })
          .expect(...detail('edited'));
    });

    it('sends the stored encoding to a hit that was only looked at, and none for one that was changed', async () => {
      const t = makeApp();
      const value = { text: 'x'.repeat(3000) };
      t.app.use(onValue(t, (data, req) => (req.headers['x-wrap'] ? { data } : data)));
      t.get('/a', t.cacheable(), () => value);
      const api = await t.start();
      for (const check of [expectMiss, expectHit])
        await api.get('/a').expect(value).expect('Content-Encoding', 'gzip').expect(check);
      const { headers } = await api.get('/a').set('X-Wrap', '1').expect({ data: value }).expect(expectHit);
      expect(headers).not.to.have.any.keys('content-encoding', 'etag');
    });

    it('filters a hit whose miss was compressed inside the cache', async () => {
      const t = makeApp();
      const text = 'x'.repeat(3000);
      t.get(
        '/a',
        onValue(t, ({ text }) => ({ text })),
        t.cacheable(),
        compressionOf(t),
        () => ({ text, pay: 1 }),
      );
      const api = await t.start();
      await api.get('/a').expect('Content-Encoding', 'gzip');
      await api.get('/a').set('Accept-Encoding', 'identity').expect({ text }).expect(expectHit);
    });

    it('edits before outer compression', async () => {
      const t = makeApp();
      const value = { text: 'x'.repeat(3000) };
      t.get(
        '/a',
        compressionOf(t),
        onValue(t, (data) => ({ data })),
        t.cacheable(),
        () => value,
      );
      const api = await t.start();
      for (const check of [expectMiss, expectHit])
        await api.get('/a').expect({ data: value }).expect('Content-Encoding', 'gzip').expect(check);
    });

    it('caches a thrown 404, and throws it at outer middleware again', async () => {
      const t = makeApp();
      const notFound = (ctx) => (t.runs++, ctx.throw(404, 'No such person', { code: 'NOBODY' }));
      const asJson = (ctx, next) =>
        next().catch(({ status, code, message }) => Object.assign(ctx, { status, body: { code, message } }));
      t.router.get('/bare', t.cacheable({ statuses: [200, 404] }), notFound);
      t.router.get('/json', asJson, t.cacheable({ statuses: [200, 404] }), notFound);
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) {
        await api.get('/bare').expect(404, 'No such person').expect(check);
        await api.get('/json').expect(404, { code: 'NOBODY', message: 'No such person' }).expect(check);
      }
      expect(t.runs).to.equal(2);
    });
  },
  ({ early }) => !early,
);
