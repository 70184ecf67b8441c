import { expect } from 'chai';
import { faultyStore } from 'keepfresh/testing';
import { gate, rejection, source, times, until } from '../support/order.js';
import { forEachStore } from '../support/stores.js';

forEachStore('values', (makeCache, makeStore) => {
  it('tells absent from null, 0, false and empty text', async () => {
    const { cache } = makeCache();
    for (const value of [null, 0, false, '', NaN]) {
      await cache.put('k', value);
      expect([await cache.has('k'), await cache.get('k')]).to.deep.equal([true, value]);
    }
    await cache.put('k', undefined);
    expect([await cache.has('k'), await cache.get('k')]).to.deep.equal([false, undefined]);
  });

  it('keeps null out with cacheNull: false', async () => {
    const { cache } = makeCache({ cacheNull: false });
    await cache.put('k', 1);
    await cache.put('k', null);
    expect(await cache.getOrLoad('k', () => null)).to.equal(null);
    expect(await cache.has('k')).to.equal(false);
  });

  it('gives back built-in types, shared parts and cycles as they went in', async () => {
    const { cache } = makeCache();
    const value = {
      date: new Date(1),
      bytes: Buffer.from('a'),
      floats: Float64Array.of(0.5),
      map: new Map([[{ a: 1n }, new Set([-0])]]),
      pattern: /a/g,
      none: undefined,
    };
    Object.assign(value, { self: value, again: value.date });
    await cache.put('k', value);
    const copy = await cache.get('k');
    expect(copy).to.deep.equal(value);
    expect(copy).not.to.equal(value);
    expect([copy.self === copy, copy.again === copy.date, Buffer.isBuffer(copy.bytes)]).to.deep.equal([
      true,
      true,
      true,
    ]);
    await cache.put('k', JSON.parse('{"__proto__": {"polluted": true}}'));
    expect(Object.keys(await cache.get('k'))).to.deep.equal(['__proto__']);
  });

  it("never lets a caller's edit reach the cache", async () => {
    const { cache } = makeCache();
    for (const [make, edit] of [
      [() => ({ a: 1 }), (value) => value.a++],
      [() => [{ list: [1] }], (value) => value[0].list.pop()],
      [() => ({ bytes: Buffer.from('a') }), (value) => value.bytes.fill(0)],
      [() => new Map([[1, new Date(0)]]), (value) => value.get(1).setTime(5)],
    ]) {
      await cache.evict('k');
      (await Promise.all(times(3, () => cache.getOrLoad('k', make)))).forEach(edit);
      edit(await cache.get('k'));
      expect(await cache.get('k')).to.deep.equal(make());
    }
  });

  class Money {
    constructor(cents) {
      this.cents = cents;
    }
  }

  it('returns a class instance uncached with one warning, and ends the old value', async () => {
    const t = makeCache();
    await t.cache.put('k', 1);
    await t.cache.put('k', { price: new Money(5) });
    for (let i = 0; i < 2; i++)
      expect(await t.cache.getOrLoad('k', () => new Money(i)))
        .to.be.instanceOf(Money)
        .and.include({ cents: i });
    expect(t.errors[0].message).to.include('an instance of Money');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_UNCOPYABLE']);
  });

  it('stores a class instance through a codec', async () => {
    const { cache } = makeCache({ codec: { encode: ({ cents }) => cents, decode: (cents) => new Money(cents) } });
    await cache.put('k', new Money(5));
    expect(await cache.get('k'))
      .to.be.instanceOf(Money)
      .and.include({ cents: 5 });
  });

  it('keeps references with copy: false, where the store can', async () => {
    if (makeStore().serializes) return void expect(() => makeCache({ copy: false })).to.throw(/cannot keep references/);
    const { cache } = makeCache({ copy: false });
    const money = new Money(5);
    await cache.put('k', money);
    expect(await cache.get('k')).to.equal(money);
  });

  it('loads once for many callers, and gives a failure to all without storing it', async () => {
    const { cache } = makeCache();
    const db = source(new Error('down'));
    const errors = await Promise.all(times(20, () => rejection(cache.getOrLoad('k', db.read))));
    expect(new Set(errors)).to.deep.equal(new Set([db.value]));
    db.value = 'v1';
    expect(await Promise.all(times(20, () => cache.getOrLoad('k', db.read)))).to.deep.equal(times(20, () => 'v1'));
    expect(db.reads).to.equal(2);
  });

  for (const [way, write] of Object.entries({
    evict: (cache) => cache.evict('k'),
    evictMany: (cache) => cache.evictMany(['k']),
    evictTags: (cache) => cache.evictTags(['tag:v1']),
    clear: (cache) => cache.manager.clear(),
    put: (cache) => cache.put('k', 'v2'),
  })) {
    it(`gives an overtaken load to its own caller alone: ${way}`, async () => {
      const { cache } = makeCache();
      const db = source();
      const read = () => cache.getOrLoad('k', db.read, { tags: (value) => [`tag:${value}`] });
      const hold = db.holdNextRead();
      const slow = read();
      await hold.reached;
      db.value = 'v2';
      await write(cache);
      expect(await read()).to.equal('v2');
      hold.open();
      expect([await slow, await read()]).to.deep.equal(['v1', 'v2']);
    });
  }

  it('lets the tags of a load end a value that was put without them', async () => {
    const { cache } = makeCache();
    await cache.put('k', 'old');
    await cache.evictTags(['t']);
    expect(await cache.getOrLoad('k', () => 'new', { tags: ['t'] })).to.equal('new');
  });

  it('loads only what is neither cached nor loading, and keeps the order asked', async () => {
    const { cache } = makeCache();
    await cache.putMany(
      new Map([
        [2, 'two'],
        [4, null],
      ]),
    );
    const slow = gate();
    const loading = cache.getOrLoad(5, () => slow.pass().then(() => 'five'));
    await slow.reached;
    const asked = [];
    const found = await cache.getMany([6, 5, 4, 3, 2, 3], (keys) => {
      asked.push(keys);
      slow.open();
      return new Map([['3', 'three']]);
    });
    expect([...found]).to.deep.equal([
      [5, await loading],
      [4, null],
      [3, 'three'],
      [2, 'two'],
    ]);
    expect(asked).to.deep.equal([[6, 3]]);
    expect([...(await cache.getMany([6, 3]))]).to.deep.equal([[3, 'three']]);
    expect((await rejection(cache.getMany([9], () => ['nine']))).message).to.include('Return a Map');
  });

  it('updates atomically, and evicts for undefined', async () => {
    const { cache } = makeCache();
    await cache.put('k', 0, { tags: ['t'] });
    await Promise.all(times(30, () => cache.update('k', async (count) => count + 1)));
    expect(await cache.get('k')).to.equal(30);
    await cache.evictTags(['t']);
    expect(await cache.update('k', (count = 100) => count + 1)).to.equal(101);
    await cache.update('k', () => undefined);
    expect(await cache.has('k')).to.equal(false);
  });

  it('runs an update again when a write comes between', async () => {
    const { cache } = makeCache();
    const seen = [];
    await cache.update('k', async (value) => (seen.push(value) === 1 && (await cache.put('k', 'other')), `${value}!`));
    expect([seen, await cache.get('k')]).to.deep.equal([[undefined, 'other'], 'other!']);
  });

  it('lets one putIfAbsent win', async () => {
    const { cache } = makeCache();
    const won = await Promise.all(times(10, (index) => cache.putIfAbsent('k', index)));
    expect(won.filter(Boolean)).to.have.length(1);
    expect(await cache.get('k')).to.equal(won.indexOf(true));
    expect([await cache.evict('k'), await cache.evict('k')]).to.deep.equal([true, false]);
  });

  it('refuses what cannot be a key, and changes nothing', async () => {
    const { cache } = makeCache();
    await cache.put('a', 1);
    for (const key of [undefined, null, {}, NaN, [], ['a', undefined]]) {
      for (const call of [
        cache.get(key),
        cache.evictMany(['a', key]),
        cache.putMany([
          ['a', 2],
          [key, 2],
        ]),
      ].map(rejection)) {
        expect((await call).code).to.equal('KEEPFRESH_BAD_KEY');
      }
    }
    expect((await rejection(cache.evictTags('list'))).message).to.include('Give a list');
    expect(await cache.get('a')).to.equal(1);
  });

  it('resolves the ttl from call, cache and manager, and defaults to 5 minutes', async () => {
    const { manager, cache, clock } = makeCache({ caches: { test: {}, short: { ttl: '1m' } } });
    const short = manager.cache('short');
    await Promise.all([
      short.put('k', 1),
      short.put('own', 2, { ttl: (minutes) => `${minutes}m` }),
      cache.put('k', 1),
      cache.put('ever', 1, { ttl: Infinity }),
    ]);
    const present = () => Promise.all([short.has('k'), short.has('own'), cache.has('k'), cache.has('ever')]);
    for (const [by, gone] of [
      [59_999, 0],
      [1, 1],
      ['1m', 2],
      ['3m', 3],
      ['10 years', 3],
    ]) {
      clock.advance(by);
      expect(await present()).to.deep.equal(times(4, (index) => index >= gone));
    }
  });

  it('expires A at 50 and B at 40 with a tti of 30, when A is read at 0 and 20 and B at 10', async () => {
    const { cache, clock } = makeCache({ ttl: Infinity, tti: '30m' });
    for (const key of ['A', 'B', 'A']) {
      await cache.getOrLoad(key, () => key);
      clock.advance('10m');
    }
    for (const [by, present] of [
      [599_999, [true, true]],
      [1, [true, false]],
      [599_999, [true, false]],
      [1, [false, false]],
    ]) {
      clock.advance(by);
      expect([await cache.has('A'), await cache.has('B')]).to.deep.equal(present);
    }
  });

  for (const options of [
    { refreshAfter: '1m' },
    { ttl: '1m', staleWhileRevalidate: '1m' },
    { isStale: (value) => value === 'v1', staleWhileRevalidate: '1m' },
  ]) {
    it(`returns the old value, starts one refresh, and then has the new: ${Object.keys(options)}`, async () => {
      const t = makeCache(options);
      const db = source();
      const read = () => t.cache.getOrLoad('k', db.read);
      await read();
      db.value = 'v2';
      t.clock.advance('1m');
      const hold = db.holdNextRead();
      expect([await read(), await read()]).to.deep.equal(['v1', 'v1']);
      hold.open();
      await t.loaded(2);
      expect([await read(), db.reads]).to.deep.equal(['v2', 2]);
    });
  }

  it('reloads first for isStale without a window', async () => {
    const { cache } = makeCache({ isStale: (value) => value === 'v1' });
    await cache.put('k', 'v1');
    expect([await cache.get('k'), await cache.getOrLoad('k', () => 'v2')]).to.deep.equal([undefined, 'v2']);
  });

  it('reports a rejected refresh once', async () => {
    const t = makeCache({ refreshAfter: '1m' });
    await t.cache.put('k', 'v1');
    t.clock.advance('1m');
    expect(await t.cache.getOrLoad('k', () => Promise.reject(new Error('down')))).to.equal('v1');
    await until(() => t.errors.length > 0);
    expect(t.errors[0].cause.message).to.equal('down');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_REFRESH_FAILED']);
  });

  it('serves an expired value on error, but never an evicted one', async () => {
    const t = makeCache({ ttl: '1m', staleIfError: '1m' });
    const db = source(new Error('down'));
    await t.cache.putMany([
      ['expired', 1],
      ['evicted', 2],
    ]);
    t.clock.advance('90s');
    expect(await t.cache.getOrLoad('expired', db.read)).to.equal(1);
    expect(await rejection(t.cache.getOrLoad('evicted', () => t.cache.evict('evicted').then(db.read)))).to.equal(
      db.value,
    );
    t.clock.advance('30s');
    expect(await rejection(t.cache.getOrLoad('expired', db.read))).to.equal(db.value);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_REFRESH_FAILED']);
  });

  it('stops waiting for a load after waitTimeout', async () => {
    const t = makeCache({ waitTimeout: '5s' });
    const stuck = gate();
    t.cache.getOrLoad('k', stuck.pass);
    await stuck.reached;
    const waiter = t.cache.getOrLoad('k', () => 'own');
    await until(() => t.clock.timers > 0);
    t.clock.advance('5s');
    expect(await waiter).to.equal('own');
  });

  it('joins each of several loads in flight, in whatever order they end', async () => {
    const { cache } = makeCache();
    const [a, b, c] = ['a', 'b', 'c'].map((key) => ({ key, db: source(key) }));
    const read = ({ key, db }) => cache.getOrLoad(key, db.read);
    for (const load of [a, b, c]) {
      load.hold = load.db.holdNextRead();
      load.first = read(load);
      await load.hold.reached;
    }
    for (const load of [b, c, a]) {
      const second = read(load);
      // A later read of the store has ended, so the second reader is waiting by now.
      await cache.has(load.key);
      load.hold.open();
      expect([await load.first, await second, load.db.reads]).to.deep.equal([load.key, load.key, 1]);
    }
    expect((await cache.stats()).collapsed).to.equal(3);
  });

  it('loads while the store fails, and turns too many lost evictions into a clear', async () => {
    const store = faultyStore(makeStore());
    const t = makeCache({ store });
    await t.cache.putMany([
      ['k', 'old'],
      ['other', 'kept?'],
    ]);
    store.fail();
    await t.cache.evictMany(['k', ...times(1500, String)]);
    expect(await t.cache.getOrLoad('k', () => 'new')).to.equal('new');
    expect(t.takeErrors()).to.include('KEEPFRESH_EVICTION_DELAYED');
    store.heal();
    expect([...(await t.cache.getMany(['k', 'other']))]).to.deep.equal([]);
  });
});
