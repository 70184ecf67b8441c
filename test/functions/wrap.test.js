import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { source } from '../support/order.js';
import { forEachStore } from '../support/stores.js';

forEachStore('wrap', (makeCache) => {
  function counting(options) {
    const t = makeCache();
    let runs = 0;
    return { t, call: t.cache.wrap(async () => ++runs, options) };
  }

  it('keys by all arguments, with their types', async () => {
    const { call } = counting();
    const lists = [
      [],
      [undefined],
      [null],
      [1],
      ['1'],
      [1n],
      [[1]],
      ['isbn', 109, 434],
      ['isbn', 110, 403],
      ['a,b'],
      ['a', 'b'],
      [{ a: 1 }],
      [{ a: '1' }],
      [new Date(1)],
      [new Set([1])],
      [Buffer.from('1')],
      [0],
      [-0],
    ];
    for (let round = 0; round < 2; round++)
      for (const [index, args] of lists.entries()) expect(await call(...args)).to.equal(index + 1);
    expect(await call({ a: 1, b: { c: 2, d: 3 } })).to.equal(await call({ b: { d: 3, c: 2 }, a: 1 }));
  });

  it('ignores the fields that a key does not name', async () => {
    const { call } = counting({ key: '{args.0.a}:{args.0.b}' });
    expect([
      await call({ a: 1, b: 2, c: 3 }),
      await call({ a: 1, b: 2, c: 4 }),
      await call({ a: 1, b: 3 }),
    ]).to.deep.equal([1, 1, 2]);
  });

  it('bypasses with a warning for an argument that cannot be a key', async () => {
    const { t, call } = counting();
    const cycle = {};
    cycle.self = cycle;
    expect([await call(Math.abs), await call(Math.abs), await call(cycle), await call(cycle)]).to.deep.equal([
      1, 2, 3, 4,
    ]);
    expect(t.errors[0].message).to.include('it is a function');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_BAD_ARGUMENT']);
  });

  it('skips read and store for a false condition, and only the store for unless', async () => {
    const { call } = counting({
      key: 'k',
      condition: ({ args }) => args[0] !== 'skip',
      unless: ({ args }) => args[0] === 'keep out',
    });
    const results = [];
    for (const arg of ['skip', 'keep out', 'store', 'keep out', 'skip', 'read']) results.push(await call(arg));
    expect(results).to.deep.equal([1, 2, 3, 3, 4, 3]);
  });

  it('has uncached, refresh and evict', async () => {
    const { call } = counting();
    expect([await call(1), await call.uncached(1), await call(1)]).to.deep.equal([1, 2, 1]);
    expect([await call.refresh(1), await call(1)]).to.deep.equal([3, 3]);
    expect([await call.evict(2), await call.evict(1), await call(1)]).to.deep.equal([false, true, 4]);
  });

  it('keeps this and the name, and refuses two functions that could share a key', async () => {
    const { cache } = makeCache();
    const make = () =>
      async function find() {
        return this.value;
      };
    const holder = { value: 5, find: cache.wrap(make()) };
    expect([await holder.find(), holder.find.name]).to.deep.equal([5, 'find']);
    expect(() => cache.wrap(make())).to.throw(/both called "find"/);
    cache.wrap(make(), { key: '{args.0}' });
    expect(() => cache.wrap(make(), { key: '{args.1}' })).to.throw(/KEEPFRESH_KEY_COLLISION/);
  });
});

forEachSetUp('a service under a route', (makeApp) => {
  it("invalidates the route's responses with its own eviction", async () => {
    const t = makeApp();
    const db = source();
    const find = t.cache.wrap(async (id) => ({ id, value: await db.read() }), { key: '{args.0}' });
    t.router.get(
      '/p/:id',
      t.cacheable({ key: '{params.id}' }),
      t.handler(({ params }) => find(params.id)),
    );
    const api = await t.start();
    await api.get('/p/1');
    await api.get('/p/1').expect(expectHit);
    for (const [value, write] of [
      ['v2', find.evict],
      ['v3', find.refresh],
    ]) {
      db.value = value;
      await write('1');
      await api.get('/p/1').expect(expectMiss).expect({ id: '1', value });
    }
  });
});
