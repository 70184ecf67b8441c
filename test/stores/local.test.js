import { expect } from 'chai';
import { memoryStore } from 'keepfresh';
import { nodeCacheStore } from 'keepfresh/node-cache';
import NodeCache from 'node-cache';
import { CORE } from '../../lib/cache/core/core.js';
import { times } from '../support/order.js';
import { runScript } from '../support/script.js';
import { itInAll } from '../support/selection.js';
import { testCache } from '../support/stores.js';

describe('the memory store', () => {
  it('shares one bound among its caches, and refuses what could never fit', async () => {
    const { manager } = testCache({ store: memoryStore({ maxSize: '100kb' }) });
    const caches = ['a', 'b'].map((name) => manager.cache(name));
    for (let i = 0; i < 200; i++) await caches[i % 2].put(i, 'x'.repeat(2000));
    await caches[1].put(199, 'x'.repeat(200_000));
    const [a, b] = await Promise.all(caches.map((cache) => cache.stats()));
    expect(a.bytes + b.bytes).to.be.within(90_000, 102_400);
    expect([await caches[0].has(198), await caches[1].has(199)]).to.deep.equal([true, false]);
  });

  it('keeps an entry that was read once through a scan', async () => {
    const { cache } = testCache({ store: memoryStore({ maxEntries: 100 }) });
    await cache.putMany([
      ['read', 1],
      ['unread', 1],
    ]);
    await cache.get('read');
    for (let i = 0; i < 1000; i++) await cache.put(i, i);
    expect([await cache.has('read'), await cache.has('unread'), (await cache.stats()).entries]).to.deep.equal([
      true,
      false,
      100,
    ]);
  });

  it('gives small Buffers memory of their own', async () => {
    const { cache, clock } = testCache();
    await cache.put('k', Buffer.from('pooled'));
    expect(cache[CORE].get('k', '', clock.now()).value.data.buffer.byteLength).to.equal(6);
  });

  it('bounds the variants of one key', () => {
    const partition = memoryStore({ maxSize: '1gb' }).open('a');
    const entry = { id: 1, value: 1, size: 1, tags: [], since: 0, storedAt: 0, freshUntil: 9, expiresAt: 9, tti: 0 };
    const outcomes = times(100_001, (index) => partition.set(partition.ticket(), 'k', String(index), entry, 0));
    expect(outcomes.slice(-2)).to.deep.equal(['stored', 'too-many-variants']);
    expect(partition.set(partition.ticket(), 'k', 'later', { ...entry, expiresAt: 99 }, 9)).to.equal('stored');
  });

  for (const framework of ['Express 5', 'Koa 3']) {
    itInAll(
      `stays in its bound, and keeps hot entries, through 100,000 tagged URLs on ${framework}`,
      async function () {
        this.timeout(120_000);
        const { stdout } = await runScript(
          `import { scan } from './test/stores/scan.js'; await scan('${framework}');`,
          {
            flags: ['--expose-gc'],
            timeout: 115_000,
          },
        );
        const { retained, bound, bytes, hotRuns } = JSON.parse(stdout);
        expect(bytes).to.be.within(0.9 * bound, bound);
        expect(retained).to.be.below(1.3 * bound);
        expect(hotRuns).to.equal(10);
      },
    );
  }
});

describe('the node-cache store', () => {
  it("follows the instance's maxKeys, del and flushAll, and leaves other keys alone", async () => {
    const client = new NodeCache({ maxKeys: 3, checkperiod: 0 });
    client.set('own', 1);
    const { cache } = testCache({ store: nodeCacheStore(client) });
    for (const key of 'abc') await cache.getOrLoad(key, () => key);
    expect(await cache.stats()).to.deep.include({ entries: 2, notStored: { 'store-full': 1 } });
    client.del(client.keys()[1]);
    expect([await cache.has('a'), await cache.has('b')]).to.deep.equal([false, true]);
    await cache.clear();
    expect(client.keys()).to.deep.equal(['own']);
    await cache.put('a', 1);
    client.flushAll();
    expect([await cache.has('a'), (await cache.stats()).entries]).to.deep.equal([false, 0]);
  });
});
