import { expect } from 'chai';
import { expectHit } from 'keepfresh/testing';
import { forEachFramework } from '../support/apps.js';
import { connect } from '../support/middleware.js';
import { gate, source, until } from '../support/order.js';

forEachFramework('a write whose response is not its outcome', (makeApp) => {
  /** `write` gets the function that commits. */
  async function start(outer, write) {
    const t = makeApp();
    const name = source('Old');
    t.get('/p', t.cacheable({ key: 'p' }), async () => [await name.read()]);
    t.router.put(
      '/p',
      ...outer(t),
      t.evict({ key: 'p' }),
      t.raw((res) => write(() => (name.value = 'New'), res)),
    );
    const api = await t.start();
    await api.get('/p');
    await api.get('/p').expect(expectHit);
    return { t, api, expectNew: () => api.get('/p').expect(200, ['New']) };
  }

  it('evicts when the handler has succeeded and outer middleware responds 400', async () => {
    const refuse = (req, res, next) => {
      const { end } = res;
      res.end = (...args) => ((res.statusCode = 400), end.apply(res, args));
      next();
    };
    const { api, expectNew } = await start(
      (t) => [connect(t, refuse)],
      (commit, res) => res.end(commit()),
    );
    await api.put('/p').expect(400);
    await expectNew();
  });

  it('evicts when its client leaves, though the handler never ends', async () => {
    const committed = gate();
    const { t, expectNew } = await start(
      () => [],
      (commit) => (commit(), committed.pass()),
    );
    const request = t.open('/p', { method: 'PUT' });
    await committed.reached;
    request.destroy();
    await t.closed(3);
    await expectNew();
  });

  it('evicts again when the handler commits after its client has left, and never responds', async () => {
    const begun = gate();
    const { t, api, expectNew } = await start(
      () => [],
      async (commit) => void (await begun.pass(), commit()),
    );
    const request = t.open('/p', { method: 'PUT' });
    await begun.reached;
    request.destroy();
    await t.closed(3);
    await api.get('/p').expect(200, ['Old']);
    begun.open();
    await expectNew();
  });

  it('evicts when its client had left before it came to the cache', async () => {
    const [arrived, ended] = [gate(), gate()];
    const { t, expectNew } = await start(
      (t) => [t.before(arrived.pass)],
      (commit) => void (commit(), ended.pass()),
    );
    const request = t.open('/p', { method: 'PUT' });
    await arrived.reached;
    request.destroy();
    await t.closed(3);
    arrived.open();
    await ended.reached;
    await until(async () => (await t.cache.stats()).evictions.key > 0);
    await expectNew();
  });

  for (const status of [408, 503]) {
    for (const isAtOnce of [true, false]) {
      it(`evicts when the handler commits ${isAtOnce ? 'in the same turn as' : 'after'} a timeout with ${status}`, async () => {
        const timedOut = gate();
        const { t, api, expectNew } = await start(
          () => [],
          async (commit, res) => {
            res.writeHead(status).end();
            if (!isAtOnce) await timedOut.pass();
            commit();
          },
        );
        await api.put('/p').expect(status);
        timedOut.open();
        await until(async () => (await t.cache.stats()).evictions.key > 0);
        await expectNew();
      });
    }
  }

  it("checks each cache's put against that cache's own ticket", async () => {
    const t = makeApp();
    const busy = t.manager.cache('busy');
    for (let count = 0; count < 5; count++) await busy.clear();
    const overtake = async () => (await t.cache.evict('p'), ['Overtaken']);
    t.get('/p', t.cacheable({ key: 'p' }), () => ['Loaded']);
    t.router.put('/p', t.put({ key: 'p' }), t.routesOn(busy).put({ key: 'p' }), t.handler(overtake));
    const api = await t.start();
    await api.put('/p').expect(200);
    expect((await api.get('/p')).body).to.deep.equal(['Loaded']);
  });
});
