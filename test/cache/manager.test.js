import { expect } from 'chai';
import { createCache, createCacheManager, memoryStore } from 'keepfresh';
import { nodeCacheStore } from 'keepfresh/node-cache';
import { faultyStore, manualClock } from 'keepfresh/testing';
import { runScript } from '../support/script.js';
import { until } from '../support/order.js';
import { testCache } from '../support/stores.js';

describe('the manager', () => {
  it('gives one cache for each name, and refuses other options later', () => {
    const manager = createCacheManager();
    expect(manager.cache('a', { ttl: '1m' }))
      .to.equal(manager.cache('a', { ttl: 60_000 }))
      .and.equal(manager.cache('a'));
    expect(() => manager.cache('a', { ttl: '2m' })).to.throw(/already exists with other options/);
    expect([manager.cacheNames(), manager.cache('a').manager]).to.deep.equal([['a'], manager]);
  });

  it('refuses a name that was not declared', () => {
    expect(() => createCacheManager({ caches: { persons: {} } }).cache('person')).to.throw(
      /KEEPFRESH_UNKNOWN_CACHE.*Did you mean "persons"/,
    );
  });

  for (const ttl of [0, -1, NaN, '5', '', '5 parsecs', '1M', null, true]) {
    it(`refuses the ttl ${JSON.stringify(ttl)}`, () => {
      expect(() => createCache({ ttl }))
        .to.throw(/ttl of createCache/)
        .with.property('code', 'KEEPFRESH_BAD_DURATION');
    });
  }

  for (const [declare, message] of [
    [() => createCacheManager({ tll: 1 }), /Did you mean "ttl"/],
    [() => createCacheManager({ caches: { a: { tti: '1' } } }), /tti of cache "a"/],
    [() => createCacheManager({ store: memoryStore }), /a store, such as memoryStore\(\)/],
    [() => createCacheManager({ clock: Date.now }), /clock/],
    [() => createCacheManager().on('hits', () => undefined), /Did you mean "hit"/],
    [() => createCache({ codec: {} }), /encode and decode/],
    [() => memoryStore({ maxSize: Infinity }), /maxSize/],
    [() => memoryStore({ maxEntries: 0 }), /maxEntries/],
    [() => nodeCacheStore({}), /new NodeCache/],
    [() => createCache().schedule('at noon'), /a pattern such as/],
    [() => createCache().schedule('0 0 * * *', { timezone: 'Nowhere/City' }), /IANA time zone/],
  ]) {
    it(`refuses ${String(declare).slice(6)}`, () => void expect(declare).to.throw(message));
  }

  it('warns once for each code when nobody listens for errors', async () => {
    const { stderr } = await runScript(`
      import { createCacheManager } from 'keepfresh';
      const manager = createCacheManager();
      for (const name of ['a', 'b']) await manager.cache(name).put('k', new URL('http://a.test'));`);
    expect(stderr.match(/\[KEEPFRESH_UNCOPYABLE\]/g)).to.have.length(1);
  });

  it('says so when it is closed with evictions that never arrived', async () => {
    const store = faultyStore();
    const t = testCache({ store });
    store.fail();
    await t.cache.evict('k');
    await t.manager.close();
    expect(t.errors[1].message).to.include('Clear it once the store is back');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_EVICTION_DELAYED', 'KEEPFRESH_EVICTION_DELAYED']);
    store.heal();
  });

  it('survives a listener that throws', async () => {
    const cache = createCache();
    cache.manager.on('miss', () => JSON.parse(''));
    const { emitWarning } = process;
    const warned = new Promise((resolve) => (process.emitWarning = resolve));
    expect(await cache.getOrLoad('k', () => 1).finally(() => (process.emitWarning = emitWarning))).to.equal(1);
    expect(await warned).to.include('a listener for "miss" threw');
  });

  it('lets a script exit at once, with entries, a schedule and a refresh window', async () => {
    const { stdout } = await runScript(`
      import { createCache } from 'keepfresh';
      const cache = createCache({ ttl: '1h', tti: '1h', staleWhileRevalidate: '1h' });
      cache.schedule('0 0 * * *', { timezone: 'Asia/Tokyo' });
      await cache.put('k', 1);
      console.log(await cache.get('k'));`);
    expect(stdout.trim()).to.equal('1');
  });

  it('tracks no async context outside a transaction', async () => {
    const { stdout } = await runScript(`
      import { executionAsyncId } from 'node:async_hooks';
      import { createCache } from 'keepfresh';
      const cache = createCache();
      // Promises get async ids only while something tracks them.
      const tracked = async () => (await null, executionAsyncId()) !== (await null, executionAsyncId());
      await cache.wrap(async () => 1)();
      const before = await tracked();
      await cache.manager.transaction(() => cache.put('k', 1));
      const after = await tracked();
      (await import('node:async_hooks')).createHook({ init() {} }).enable();
      console.log(JSON.stringify([before, after, await tracked()]));`);
    expect(JSON.parse(stdout)).to.deep.equal([false, false, true]);
  });
});

describe('a schedule', () => {
  it('clears and warms at midnight in its time zone, until it is stopped', async () => {
    const clock = manualClock(new Date('2030-03-30T22:00:00Z'));
    const { cache } = testCache({ clock, ttl: Infinity });
    const warmed = [];
    const warm = () => cache.put('warm', true).then(() => warmed.push(new Date(clock.now()).toISOString()));
    const schedule = cache.schedule('0 0 * * *', { timezone: 'Europe/Paris', warm });
    // The second night is an hour shorter.
    for (const [night, hours] of [1, 23].entries()) {
      await cache.put('k', 1);
      clock.advance(hours * 3_600_000 - 1);
      expect(await cache.has('k')).to.equal(true);
      clock.advance(1);
      await until(() => warmed.length > night);
      expect([await cache.has('k'), await cache.has('warm')]).to.deep.equal([false, true]);
    }
    schedule.stop();
    clock.advance('2 days');
    expect(await cache.has('warm')).to.equal(true);
    expect(warmed).to.deep.equal(['2030-03-30T23:00:00.000Z', '2030-03-31T22:00:00.000Z']);
  });

  it('reports a warm that fails', async () => {
    const t = testCache();
    t.cache.schedule('* * * * *', { warm: () => Promise.reject(new Error('down')) });
    t.clock.advance('1m');
    await until(() => t.errors.length > 0);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_CALLBACK_FAILED']);
  });
});
