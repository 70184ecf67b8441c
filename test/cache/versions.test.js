import { expect } from 'chai';
import { createCache } from 'keepfresh';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { times } from '../support/order.js';
import { forEachStore } from '../support/stores.js';

const VERSIONS = [undefined, 'a', 2];

forEachStore('versions on one store', (makeCache, makeStore) => {
  function open(options) {
    const store = makeStore();
    return VERSIONS.map((version) => makeCache({ store, version, ...options }));
  }

  it('keep their values apart, and any write reaches all', async () => {
    const all = open({ track: true });
    const read = (round) =>
      Promise.all(
        all.map(({ cache, manager }, index) =>
          cache.getOrLoad('k', () => (manager.dependsOn('name'), `${index}.${round}`), { tags: ['tag'] }),
        ),
      );
    const writes = [
      ({ cache }) => cache.evict('k'),
      ({ cache }) => cache.evictTags(['tag']),
      ({ cache }) => cache.clear(),
      ({ manager }) => manager.changed('name'),
    ];
    for (const [round, write] of writes.entries()) {
      for (const loaded of [round, 'again'])
        expect(await read(loaded)).to.deep.equal(times(3, (index) => `${index}.${round}`));
      await write(all[round % 3]);
    }
    await read('last');
    await all[1].cache.put('k', 'put');
    expect(await Promise.all(all.map(({ cache }) => cache.get('k')))).to.deep.equal([undefined, 'put', undefined]);
  });

  it('update atomically', async () => {
    const [, { cache, manager }] = open();
    await cache.getOrLoad('count', () => 10);
    await Promise.all(times(5, () => cache.update('count', (count) => count + 1)));
    const claims = [await cache.putIfAbsent('count', 0), await manager.transaction(() => cache.putIfAbsent('new', 1))];
    expect([await cache.get('count'), await cache.get('new'), claims]).to.deep.equal([15, 1, [false, true]]);
  });
});

forEachSetUp('versions on routes', (makeApp, { makeStore }) => {
  it("never serve each other's shape, and see each other's writes", async () => {
    const store = makeStore();
    const apis = [];
    let name = 'Old';
    for (const version of VERSIONS) {
      const t = makeApp({ store, version });
      t.get('/p', t.cacheable({ key: 'p' }), () => ({ [version]: name }));
      t.router.put(
        '/p',
        t.put({ key: 'p' }),
        t.handler(() => ({ [version]: (name = 'New') })),
      );
      apis.push(await t.start());
    }
    const read = (index, outcome) =>
      apis[index]
        .get('/p')
        .set('Host', 'a.test')
        .expect(outcome)
        .expect({ [VERSIONS[index]]: name });
    for (const outcome of [expectMiss, expectHit, expectHit]) for (const index of [0, 1, 2]) await read(index, outcome);
    await apis[1].put('/p').set('Host', 'a.test');
    for (const index of [0, 1, 2]) await read(index, index === 1 ? expectHit : expectMiss);
  });
});

it('refuses a version that is no text or number', () => {
  expect(() => createCache({ version: {} })).to.throw(/version of createCache\(\) is an object/);
});
