import { expect } from 'chai';
import { Cacheable, CacheEvict } from 'keepfresh';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { describeRedis, shared, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';

const named = (name, value) => Object.defineProperty(async () => value, 'name', { value: name });

describeRedis('function names on a shared store', () => {
  function twoPrograms() {
    const store = storeOn(shared.clients.ioredis);
    return [testCache({ store }), testCache({ store })];
  }

  function method(cache, className, value) {
    const Class = Object.defineProperty(class {}, 'name', { value: className });
    Class.prototype.find = Cacheable(cache)(async () => value, { kind: 'method', name: 'find' });
    return () => new Class().find();
  }

  for (const [what, make] of Object.entries({
    'one letter': (cache, value) => cache.wrap(named('e', value)),
    'three characters': (cache, value) => cache.wrap(named('a$t', value)),
    'a bound function': (cache, value) => cache.wrap(named('Xe', value).bind(null)),
    'a source without a word': (cache, value, t = async () => value) => cache.wrap((e) => t(e)),
    'a class': (cache, value) => method(cache, 't', value),
  })) {
    it(`runs a minified function uncached, and says so once: ${what}`, async () => {
      const [a, b] = twoPrograms();
      const [user, order] = [make(a.cache, 'user'), make(b.cache, 'order')];
      expect([await user(), await order(), await user()]).to.deep.equal(['user', 'order', 'user']);
      for (const t of [a, b]) expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_KEY_COLLISION']);
    });
  }

  for (const [what, make] of Object.entries({
    'a short word': (cache, value) => cache.wrap(named('get', value)),
    'a name option': (cache, value) => cache.wrap(named('e', value), { name: 'user' }),
    'a key option': (cache, value) => cache.wrap(named('e', value), { key: 'user' }),
    'a class': (cache, value) => method(cache, 'Api', value),
  })) {
    it(`shares the entries of a function with ${what}`, async () => {
      const [a, b] = twoPrograms();
      expect([await make(a.cache, 'first')(), await make(b.cache, 'second')()]).to.deep.equal(['first', 'first']);
    });
  }

  it('still evicts the key under which earlier versions cache a minified function', async () => {
    const [a, b] = twoPrograms();
    let loads = 0;
    const earlier = a.cache.wrap(async () => ++loads, { name: 'e' });
    const present = b.cache.wrap(named('e', 0));
    for (const write of [present.evict, present.refresh]) {
      const before = await earlier(7);
      await write(7);
      expect(await earlier(7)).to.equal(before + 1);
    }
    b.takeErrors();
  });
});

describe('function names in memory', () => {
  it('caches a minified function', async () => {
    const { cache } = testCache();
    const find = cache.wrap(named('e', 1));
    await find();
    expect(await find.evict()).to.equal(true);
  });
});

describe('a list as the key of @CacheEvict', () => {
  for (const [key, evicted] of [
    [
      ['list', '{args.0}'],
      ['list', '7', 'list:7'],
    ],
    [
      ['list', 'count'],
      ['list', 'count', 'list:count'],
    ],
    [['all:posts'], ['all:posts', ['all:posts']]],
  ]) {
    it(`evicts both readings of ${JSON.stringify(key)}, and nothing else`, async () => {
      const { cache } = testCache();
      for (const each of [...evicted, 'other']) await cache.put(each, 1);
      await CacheEvict(cache, { key })(async () => undefined, { kind: 'method', name: 'save' })(7);
      expect([...(await cache.getMany([...evicted, 'other'])).keys()]).to.deep.equal(['other']);
    });
  }
});

forEachSetUp('a list as the key of evict()', (makeApp) => {
  it('evicts a constant key beside a placeholder', async () => {
    const t = makeApp();
    t.get('/p', t.cacheable({ key: 'list', sharedKey: true }), () => []);
    t.get('/p/:id', t.cacheable({ key: '{params.id}' }), () => ({}));
    t.router.put(
      '/p/:id',
      t.evict({ key: ['list', '{params.id}'] }),
      t.handler(() => ({})),
    );
    const api = await t.start();
    for (const url of ['/p', '/p/1', '/p/2']) await api.get(url);
    await api.put('/p/1').expect(200);
    for (const url of ['/p', '/p/1']) await api.get(url).expect(expectMiss);
    await api.get('/p/2').expect(expectHit);
  });
});
