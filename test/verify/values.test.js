import { expect } from 'chai';
import { cachedRepository, createCache } from 'keepfresh';
import { registerMetrics } from 'keepfresh/prometheus';
import { expectFresh } from 'keepfresh/testing';
import { AsyncLocalStorage } from 'node:async_hooks';
import { Registry } from 'prom-client';
import supertest from 'supertest';
import { listen } from '../support/client.js';
import { gate, rejection, source } from '../support/order.js';
import { forEachStore, testCache } from '../support/stores.js';
import { brief, listenForMismatches } from './findings.js';

forEachStore('verify on functions and values', (makeCache) => {
  function setUp(options) {
    const t = makeCache({ verify: 'all', ...options });
    const data = source('Old');
    const find = t.cache.wrap(async function find(id) {
      return { id, name: await data.read(), since: new Date(0) };
    });
    return { ...t, data, find, found: listenForMismatches(t) };
  }

  it('finds an old value on a hit, names its function, and evicts it', async () => {
    const { data, find, manager } = setUp();
    const registry = new Registry();
    registerMetrics(manager, { registry });
    await find(1);
    await find(1);
    await expectFresh();
    data.value = 'New';
    expect((await find(1)).name).to.equal('Old');
    expect((await rejection(expectFresh())).message).to.match(
      /^KEEPFRESH_MISMATCH: find\(\) is outdated at \$\.name\./,
    );
    expect((await find(1)).name).to.equal('New');
    expect((await registry.metrics()).split('\n')).to.include.members([
      'keepfresh_checks_total{cache="test",route=""} 2',
      'keepfresh_mismatches_total{cache="test",cause="old",route=""} 1',
    ]);
  });

  it('checks values after a write to a server that has no keepfresh middleware', async () => {
    const { data, find, found } = setUp();
    const server = await listen((req, res) => ((data.value = 'New'), res.end()));
    await find(1);
    await supertest(server).delete('/secret');
    expect(found.events.map(brief)).to.deep.equal(['old | $.name | DELETE *']);
  });

  it('finds a key that leaves out an argument', async () => {
    const { cache, found } = setUp();
    const greet = cache.wrap(async (id, language) => ({ id, language }), { key: 'greeting:{args.0}' });
    await greet(1, 'en');
    await greet(1, 'fr');
    expect((await found()).map(brief)).to.deep.equal(['request | $.language']);
  });

  it('checks each hit of a batch', async () => {
    const { cache, found } = setUp();
    const rows = new Map([
      [1, 'a'],
      [2, 'b'],
    ]);
    await cache.getMany([1, 2], () => rows);
    rows.delete(2);
    await cache.getMany([1, 2], () => rows);
    expect((await found()).map(({ key, at }) => [key, at])).to.deep.equal([['2', '$']]);
  });

  it("says nothing during a transaction or a repository's write", async () => {
    const { data, find, found, manager } = setUp();
    const held = [gate(), gate()];
    const save = async ({ name }) => ((data.value = name), await held[1].pass(), { id: 1, name });
    const repository = cachedRepository(
      { findById: async (id) => ({ id, name: data.value }), save },
      manager.cache('persons'),
    );
    const cases = [
      [
        () => find(1),
        () => manager.transaction(async () => ((data.value = 'New'), await find.evict(1), held[0].pass())),
      ],
      [() => repository.findById(1), () => repository.save({ id: 1, name: 'Newer' })],
    ];
    for (const [index, [read, write]] of cases.entries()) {
      const before = await read();
      const writing = write();
      await held[index].reached;
      expect([await read(), await found()]).to.deep.equal([before, []]);
      held[index].open();
      await writing;
      expect(await found()).to.deep.equal([]);
    }
  });

  it('runs a loader in the async context of its call, and outside the tracked load around it', async () => {
    const { cache, found, manager } = setUp();
    const tenant = new AsyncLocalStorage();
    const read = () => cache.getOrLoad('name', () => (manager.dependsOn('names'), tenant.getStore()));
    await tenant.run('a', read);
    const page = () =>
      tenant.run('a', () =>
        manager.cache('pages').getOrLoad(1, async () => (await read(), await found()), { track: true, verify: false }),
      );
    expect(await page()).to.deep.equal([]);
    await manager.changed('names');
    expect([(await cache.stats()).checks, await manager.cache('pages').has(1)]).to.deep.equal([1, true]);
    tenant.disable();
  });

  it('ends for values that read each other and hold cycles', async () => {
    const { cache, found } = setUp();
    const read = (key) =>
      cache.getOrLoad(key, async () => {
        const value = { key };
        if (await cache.has(1 - key)) await read(1 - key);
        return Object.assign(value, { self: value });
      });
    for (const key of [0, 1, 0]) await read(key);
    expect([await found(), (await cache.stats()).checks]).to.deep.equal([[], 2]);
  });
});

describe('the option verify', () => {
  it('checks about its share of hits', async () => {
    const { cache } = testCache({ verify: 0.25 });
    for (let count = 0; count <= 2000; count++) {
      await cache.getOrLoad('key', () => 1);
      await expectFresh();
    }
    expect((await cache.stats()).checks).to.be.within(350, 650);
  });

  it('remembers the latest 1,000 loads', async () => {
    const { cache } = testCache({ verify: 'all' });
    const loaded = [];
    for (let key = 0; key < 1010; key++) await cache.getOrLoad(key, () => (loaded.push(key), key));
    await supertest(await listen((req, res) => res.end())).post('/');
    expect([loaded.length, Math.min(...loaded.slice(1010))]).to.deep.equal([2010, 10]);
  });

  for (const verify of [true, 1.5, -1, NaN, '0.5', 'ALL']) {
    it(`refuses ${JSON.stringify(verify)}`, () => {
      expect(() => createCache({ verify })).to.throw(/verify of createCache\(\).*share of hits from 0 to 1/);
    });
  }
});
