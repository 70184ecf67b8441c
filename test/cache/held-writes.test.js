import { expect } from 'chai';
import { CacheEvict, CachePut, memoryStore } from 'keepfresh';
import { faultyStore } from 'keepfresh/testing';
import { gate, source } from '../support/order.js';
import { forEachStore, testCache } from '../support/stores.js';

forEachStore('the order of the writes that a transaction holds', (makeCache) => {
  it('lets a clear end what was there and what was put before it, and not what is put after', async () => {
    const { cache, manager } = makeCache();
    await cache.put('old', 1);
    await manager.transaction(async () => {
      await cache.put('before', 1);
      await cache.clear();
      await cache.put('after', 1);
    });
    expect([...(await cache.getMany(['old', 'before', 'after'])).keys()]).to.deep.equal(['after']);
  });

  it('lets a tag end a put before it, and the value that the put replaced', async () => {
    const { cache, manager } = makeCache();
    await cache.put('k', 'old');
    await manager.transaction(async () => {
      await cache.put('k', 'new', { tags: ['t'] });
      await cache.evictTags(['t']);
    });
    expect(await cache.get('k')).to.equal(undefined);
  });

  it('lets a tag end a put before it that gets the tag only from its reader', async () => {
    const { cache, manager } = makeCache();
    await manager.transaction(async () => {
      await cache.put('before', 'put');
      await cache.evictTags(['t']);
      await cache.put('after', 'put');
    });
    const read = (key) => cache.getOrLoad(key, () => 'loaded', { tags: ['t'] });
    expect([await read('before'), await read('after')]).to.deep.equal(['loaded', 'put']);
  });

  it('keeps neither value where another write has taken the place of its claim', async () => {
    const { cache, manager } = makeCache();
    const claimed = gate();
    const transaction = manager.transaction(async () => (await cache.putIfAbsent('k', 'held'), claimed.pass()));
    await claimed.reached;
    await cache.put('k', 'other');
    claimed.open();
    await transaction;
    expect(await cache.get('k')).to.equal(undefined);
  });

  it('shows no put of a nested transaction that is still open when the outer one ends', async () => {
    const { cache, manager } = makeCache();
    const written = gate();
    let nested;
    await manager.transaction(async () => {
      nested = manager.transaction(async () => (await cache.put('k', 'uncommitted'), written.pass()));
      await written.reached;
    });
    expect(await cache.get('k')).to.equal(undefined);
    written.open();
    await nested;
  });
});

describe('a write to a slow or failing store', () => {
  it('puts nothing from a transaction that got no ticket', async () => {
    const store = faultyStore();
    const t = testCache({ store });
    await t.cache.put('k', 'old');
    await t.manager.transaction(async () => {
      store.fail('ticket');
      await t.cache.put('k', 'new');
      store.heal();
    });
    expect([await t.cache.get('k'), t.takeErrors()]).to.deep.equal([undefined, ['KEEPFRESH_STORE_FAILED']]);
  });

  it('empties a cache again that was refilled from another while the put was on its way', async () => {
    const store = faultyStore();
    const { manager, cache: pages } = testCache();
    const records = manager.cache('records', { store });
    await records.put(1, 'old');
    const method = { kind: 'method', name: 'save' };
    const save = CachePut(records, { key: '1' })(
      CacheEvict(pages, { all: true })(async () => 'new', method),
      method,
    );
    const read = () => pages.getOrLoad('page', () => records.get(1));
    const hold = store.holdNext('commit');
    const saving = save();
    await hold.started;
    expect(await read()).to.equal('old');
    hold.release();
    await saving;
    expect(await read()).to.equal('new');
  });

  it('lets nobody join a load whose tag was evicted as version 0.1 spells it', async () => {
    const { cache } = testCache({ store: { ...memoryStore(), serializes: true } });
    const data = source('old');
    const find = cache.wrap(() => data.read(), { tags: ['user:{args.0}:posts:{args.1}'] });
    const held = data.holdNextRead();
    const slow = find('p', 1);
    await held.reached;
    data.value = 'new';
    await cache.evictTags(['user:%70:posts:1']);
    const later = find('p', 1);
    held.open();
    expect([await slow, await later]).to.deep.equal(['old', 'new']);
  });
});
