import { Agent } from 'node:http';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { detail, forEachSetUp } from '../support/apps.js';
import { source, until } from '../support/order.js';

forEachSetUp('tracked routes', (makeApp) => {
  async function serving(declare) {
    const [t, db] = [makeApp({ track: true }), source()];
    const read = () => (t.manager.dependsOn('table:items'), db.read());
    const write = (value) => ((db.value = value), t.manager.changed('table:items'));
    declare(t, read, write);
    return { t, db, write, api: await t.start() };
  }

  const PLACES = {
    'the handler': (t, read) => t.get('/a', t.cacheable(), read),
    'outer middleware': (t, read) =>
      t.get(
        '/a',
        t.before(async ({ state }) => (state.item = await read())),
        t.cacheable(),
        ({ state }) => state.item,
      ),
    'a cached function': (t, read) => t.get('/a', t.cacheable(), () => t.manager.cache('records').getOrLoad(1, read)),
  };
  for (const [place, declare] of Object.entries(PLACES)) {
    it(`depends on what ${place} has read`, async () => {
      const { t, api, write } = await serving(declare);
      for (const value of ['v2', 'v3']) {
        await write(value);
        await api.get('/a').expect(value).expect(expectMiss);
        await t.manager.changed('table:others');
        for (let hit = 0; hit < 2; hit++) await api.get('/a').expect(value).expect(expectHit);
      }
    });

    it(`does not store what changed while ${place} read it`, async () => {
      const { api, db, write } = await serving(declare);
      const hold = db.holdNextRead();
      const slow = api
        .get('/a')
        .expect(...detail('overtaken'))
        .then();
      await hold.reached;
      await write('v2');
      const later = api.get('/a').expect('v2').then();
      hold.open();
      await Promise.all([slow, later]);
      await api.get('/a').expect('v2');
    });
  }

  it('keeps the reads of requests on one connection apart', async () => {
    const { t, api } = await serving((t) =>
      t.get(
        '/:name',
        t.before(({ params }) => t.manager.dependsOn(params.name)),
        t.cacheable(),
        () => 'page',
      ),
    );
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    for (const name of ['a', 'b']) await t.exchange(`/${name}`, { agent });
    agent.destroy();
    await t.manager.changed('a');
    await api.get('/a').expect(expectMiss);
    await api.get('/b').expect(expectHit);
  });

  it('tracks a refresh, and serves nothing stale after a change', async () => {
    const { t, api, write } = await serving((t, read) =>
      t.get('/a', t.cacheable({ ttl: '1m', staleWhileRevalidate: '1h' }), read),
    );
    await api.get('/a');
    t.clock.advance('1m');
    await api.get('/a').expect(...detail('stale'));
    await until(async () => (await t.cache.stats()).loads.count === 2);
    t.clock.advance('1m');
    await write('v2');
    await api.get('/a').expect('v2');
  });

  it('serves a put until the next change', async () => {
    const { api, write } = await serving((t, read, write) => {
      t.get('/a', t.cacheable(), read);
      t.router.put(
        '/a',
        t.put(),
        t.handler(() => write('put').then(() => 'put')),
      );
    });
    await api.put('/a');
    await api.get('/a').expect('put').expect(expectHit);
    await write('v3');
    await api.get('/a').expect('v3');
  });

  it('shows dependencies in the inspector', async () => {
    const { t, api, write } = await serving((t, read) => {
      t.get('/a', t.cacheable(), read);
      t.get('/constant', t.cacheable(), () => 'text');
      t.router.all('/cache', t.inspector({ authorize: () => true }));
    });
    for (const path of ['/a', '/constant']) await api.get(path);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_NOT_TRACKED']);
    await write('v2');
    await api.get('/a');
    const { routes, endedBy } = (await api.get('/cache?view=summary')).body.caches[0].tracking;
    expect(routes.map(({ route, names, withNone }) => [route, names, withNone])).to.deep.equal([
      ['GET /a', ['table:items'], 0],
      ['GET /constant', [], 1],
    ]);
    expect(endedBy).to.deep.equal([{ name: 'table:items', count: 1 }]);
    const { keys } = (await api.get('/cache?view=keys&cache=test&search=table:items')).body;
    expect(keys.map(({ text, tags }) => [text, tags.at(-1).kind, tags.at(-1).text])).to.deep.equal([
      ['/a', 'dependency', 'table:items'],
    ]);
  });
});
