import compression from 'compression';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { onValue } from '../support/middleware.js';

/** Express middleware that passes each call of a method through `edit`. */
const wrap = (name, edit) => (req, res, next) => {
  const original = res[name];
  res[name] = (body) => original.call(res, edit(body, req, res));
  next();
};

/** The usual idiom: the wrapper puts the original back before it calls it. */
const wrapOnce = (name, edit) => (req, res, next) => {
  const original = res[name];
  res[name] = (body) => ((res[name] = original), res[name](edit(body, req, res)));
  next();
};

const same = (body) => body;
const PERSON = { name: 'Ann', card: '4111' };

forEachSetUp(
  'outer wrappers of res.json and res.send',
  (makeApp, { framework }) => {
    /** Each of three reads must equal that of the same stack without the cache. Gives their Cache-Status. */
    async function statuses({ outer = [], inner = [], handler = (req, res) => res.json({ ...PERSON }), headers }) {
      const t = makeApp();
      t.router.get('/cached', ...outer, t.cacheable(), ...inner, handler);
      t.router.get('/twin', ...outer, ...inner, handler);
      await t.start();
      const seen = [];
      for (let round = 0; round < 3; round++) {
        const options = { headers: headers?.[round] };
        const [got, wanted] = [await t.exchange('/cached', options), await t.exchange('/twin', options)];
        const shown = ({ status, text, headers }) => [status, text, headers['content-type'], headers['x-note']];
        expect(shown(got), `read ${round}`).to.deep.equal(shown(wanted));
        seen.push(got.headers['cache-status'].replace(/.*[ =]/, ''));
      }
      return seen.join();
    }

    const OUTER = {
      'a logger on json': [wrap('json', same)],
      'a logger on send': [wrap('send', same)],
      'loggers on both': [wrap('json', same), wrap('send', same)],
      'an envelope on json': [wrap('json', (data) => ({ data }))],
      'an envelope on send': [wrapOnce('send', (data) => ({ data: Buffer.isBuffer(data) ? String(data) : data }))],
      'a logger that reads the route': [wrap('json', (body, req) => (req.route.path, req.params, body))],
    };
    const HANDLERS = {
      'res.json': (req, res) => res.json(PERSON),
      'res.send with an object': (req, res) => res.send(PERSON),
      'res.send with text': (req, res) => res.send('<p>Ann</p>'),
      'res.send with JSON text': (req, res) => res.type('json').send('{"a":1}'),
      'res.send with bytes': (req, res) => res.send(Buffer.from('Ann')),
      'res.end': (req, res) => res.end('Ann'),
    };
    for (const [what, outer] of Object.entries(OUTER)) {
      for (const [how, handler] of Object.entries(HANDLERS)) {
        it(`hits under ${what}, for ${how}`, async () => {
          expect(await statuses({ outer, handler })).to.equal('stored,hit,hit');
        });
      }
    }

    it('hits with an inner logger and inner compression', async () => {
      const inner = [wrap('send', same), compression({ threshold: 0 })];
      const headers = Array(3).fill({ 'accept-encoding': 'gzip' });
      expect(await statuses({ outer: OUTER['an envelope on json'], inner, headers })).to.equal('stored,hit,hit');
    });

    const INNER = {
      'masks in res.send': wrap('send', (text) => text.replace('4111', '****')),
      'masks in res.end': wrap('end', (bytes) => String(bytes).replace('4111', '****')),
      'sets a header in res.send': wrap('send', (text, req, res) => (res.set('X-Note', '1'), text)),
      'sets a header in res.writeHead': wrap('writeHead', (status, req, res) => (res.set('X-Note', '1'), status)),
    };
    for (const [what, middleware] of Object.entries(INNER)) {
      it(`stores nothing where inner middleware ${what} after the wrapper`, async () => {
        const outer = OUTER['a logger on json'];
        expect(await statuses({ outer, inner: [middleware] })).to.equal('edited,edited,edited');
      });
    }

    const prepare = (req, res, next) => {
      Object.assign(req, { hidden: new Set(), options: { show: true }, user: undefined });
      Object.assign(res.locals, { list: [], debug: true });
      next();
    };
    const LEFT = {
      'in res.locals': [(req, res) => (res.locals.total = 5), (req, res) => res.locals.total],
      'on the request': [(req) => (req.total = 5), (req) => req.total],
      'on the response': [(req, res) => (res.total = 5), (req, res) => res.total],
      'in a nested object': [(req) => (req.options.show = false), (req) => req.options.show],
      'in a Set': [(req) => req.hidden.add('card'), (req) => req.hidden.size],
      'in a list': [(req, res) => res.locals.list.push(1), (req, res) => res.locals.list.length],
      'by a delete': [(req, res) => delete res.locals.debug, (req, res) => res.locals.debug],
    };
    for (const [where, [leave, read]] of Object.entries(LEFT)) {
      const handler = (req, res) => (leave(req, res), res.json(PERSON));

      it(`stores nothing that a wrapper makes from what the handler left ${where}`, async () => {
        const outer = [prepare, wrap('json', (data, req, res) => ({ data, meta: read(req, res) }))];
        expect(await statuses({ outer, handler })).to.equal('edited,edited,edited');
      });

      it(`hits where a wrapper only logs what the handler left ${where}`, async () => {
        const outer = [prepare, wrap('json', (data, req, res) => (read(req, res), data))];
        expect(await statuses({ outer, handler })).to.equal('stored,hit,hit');
      });
    }

    it('stores nothing that a wrapper edits by way of the request', async () => {
      const load = (req, res, next) => ((res.locals.person = { ...PERSON }), next());
      const hide = wrap('json', (value, req, res) => (delete res.locals.person.card, value));
      const handler = (req, res) => res.json({ person: res.locals.person });
      expect(await statuses({ outer: [load, hide], handler })).to.equal('edited,edited,edited');
    });

    class Account {
      fields = { ...PERSON };
      toJSON = () => ({ name: this.fields.name });
    }
    const sendAccount = (req, res) => res.json([new Account()]);
    for (const [what, edit] of Object.entries({
      'an instance': ([account]) => (account.seen = true),
      'what an instance holds': ([account]) => Object.assign(account.fields ?? account, { card: '****' }),
    })) {
      it(`stores nothing where a wrapper edits ${what} and its toJSON hides that`, async () => {
        const outer = [wrap('json', (data) => (edit(data), data))];
        expect(await statuses({ outer, handler: sendAccount })).to.equal('edited,edited,edited');
      });
    }

    it('hits where a wrapper only puts an instance in an envelope', async () => {
      expect(await statuses({ outer: OUTER['an envelope on json'], handler: sendAccount })).to.equal('stored,hit,hit');
    });

    it('hits above a mounted router where a wrapper reads the query, but not where it reads the path', async () => {
      const t = makeApp();
      const envelope = (data, req) => ({ data, meta: req.query.meta ?? req.path });
      t.app.use(wrap('json', envelope), t.cacheable());
      t.app.use(
        '/r',
        framework.router().get('/:id', (req, res) => res.json(1)),
      );
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) {
        await api.get('/r/1?meta=a').expect({ data: 1, meta: 'a' }).expect(check);
        await api
          .get('/r/1')
          .expect({ data: 1, meta: '/1' })
          .expect(...detail('edited'));
      }
    });

    it('stores no error that a wrapper has made a 200 of', async () => {
      const outer = [wrap('json', (data, req, res) => (res.status(200), { data }))];
      const handler = (req, res) => res.status(500).json({ error: 'down' });
      expect(await statuses({ outer, handler })).to.equal('status,status,status');
    });

    for (const name of ['json', 'send']) {
      it(`does not skip a wrapper of ${name} that only some requests have`, async () => {
        const hide = wrapOnce(name, () => 'hidden');
        const outer = [(req, res, next) => (req.headers['x-role'] ? next() : hide(req, res, next))];
        expect(await statuses({ outer, headers: [{ 'x-role': 'staff' }] })).to.equal('stored,stored,hit');
      });
    }

    /** Overrides a method as Express's guide does. */
    function override(app, name, edit) {
      const original = app.response[name];
      app.response[name] = function (body) {
        return original.call(this, edit(body, this.req));
      };
    }

    for (const name of ['json', 'send']) {
      it(`sends each hit through an override of app.response.${name}`, async () => {
        const t = makeApp();
        override(t.app, name, (body, req) => (req.headers['x-role'] ? body : '0'));
        t.router.get('/a', t.cacheable(), HANDLERS['res.json']);
        const api = await t.start();
        await api.get('/a').set('X-Role', 'staff').expect(PERSON);
        expect((await api.get('/a').expect(expectHit)).text).not.to.include('4111');
        await api.get('/a').set('X-Role', 'staff').expect(PERSON).expect(expectHit);
      });
    }

    it("does not skip a mounted application's own override", async () => {
      const [t, mounted] = [makeApp(), makeApp().app];
      override(t.app, 'json', same);
      override(mounted, 'json', ({ name }) => ({ name }));
      t.app.use(t.cacheable());
      t.app.use(mounted.get('/a', HANDLERS['res.json']));
      const api = await t.start();
      await api.get('/a').expect({ name: 'Ann' });
      await api.get('/a').expect({ name: 'Ann' });
    });

    it('serves a put through a wrapper of res.send', async () => {
      const t = makeApp();
      t.app.use(wrapOnce('send', (text) => `{"data":${text}}`));
      t.router.get('/a', t.cacheable({ key: 'Ann' }), () => expect.fail('the handler ran'));
      t.router.put('/a', t.evict({ tags: ['{result.card}'] }), t.put({ key: '{result.name}' }), HANDLERS['res.json']);
      const api = await t.start();
      await api.put('/a').expect({ data: PERSON });
      await api.get('/a').expect({ data: PERSON }).expect(expectHit);
    });
  },
  ({ family, early }) => family === 'express' && !early,
);

forEachSetUp(
  'values that outer middleware is given',
  (makeApp) => {
    it('runs the handler if a stored value cannot be decoded', async () => {
      let isBroken = false;
      const decode = (text) => new URL(isBroken ? '' : text);
      const t = makeApp({ classes: { URL: { type: URL, encode: String, decode } } });
      t.get('/a', t.cacheable({ keep: 'result' }), () => ({ link: new URL('https://example.com/') }));
      const api = await t.start();
      for (const check of [expectMiss, expectHit]) await api.get('/a').expect(check);
      isBroken = true;
      await api.get('/a').expect(200, { link: 'https://example.com/' }).expect(expectMiss);
      expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_CALLBACK_FAILED']);
    });

    it('stores nothing that is made from what the handler added to a list in the state', async () => {
      const t = makeApp();
      const stateOf = (req) => req.state;
      t.app.use(t.before(({ req, state }) => void (req.state = Object.assign(state, { notes: [] }))));
      t.app.use(onValue(t, (data, req) => ({ data, notes: stateOf(req).notes.length })));
      t.get('/a', t.cacheable(), ({ state }) => (state.notes.push('a'), []));
      const api = await t.start();
      for (let round = 0; round < 2; round++) {
        const read = api.get('/a').expect({ data: [], notes: 1 });
        await read.expect(...detail('edited'));
      }
    });
  },
  ({ early }) => !early,
);
