import { expect } from 'chai';
import { cachedRepository, createCacheManager } from 'keepfresh';
import { newPrefix } from '../redis/instances.js';
import { gate, source, times, until } from '../support/order.js';
import { describeRedis, shared, storeOn } from '../support/redis.js';
import { forEachStore, testCache } from '../support/stores.js';

forEachStore('tracked values', (makeCache) => {
  /** A page that is made by `load`, on a cache that tracks. */
  function tracked(load, options) {
    const t = makeCache();
    const db = source();
    const records = t.manager.cache('records');
    const pages = t.manager.cache('pages', { track: true, ...options });
    const self = { ...t, db, records, pages, loads: 0 };
    self.read = (key = 'page') => pages.getOrLoad(key, () => (self.loads++, load(self, key)));
    self.isKept = async () => {
      const { loads } = self;
      await self.read();
      return self.loads === loads;
    };
    return self;
  }
  const byName = ({ manager, db }) => (manager.dependsOn('rates', ['user', 7]), db.read());
  const byRecord = ({ records, db }) => records.getOrLoad('record', db.read, { tags: ['all'] });

  it('is invalidated by a name that it depends on, and by no other', async () => {
    const t = tracked(byName);
    for (const name of ['rates', 'user:7']) {
      await t.read();
      await t.manager.changed('other', 'table:other');
      expect(await t.isKept()).to.equal(true);
      await t.manager.changed(name);
      expect([await t.pages.has('page'), await t.isKept(), await t.isKept()]).to.deep.equal([false, false, true]);
    }
  });

  it('keeps its dependencies through an update, also in a transaction', async () => {
    const t = tracked(byName);
    const update = () => t.pages.update('page', (value) => `${value}+`);
    for (const twice of [(work) => work(), (work) => t.manager.transaction(work)]) {
      await t.read();
      await twice(() => update().then(update));
      await t.manager.changed('other');
      expect(await t.read()).to.equal('v1++');
      await t.manager.changed('rates');
      expect(await t.read()).to.equal('v1');
    }
  });

  it('is invalidated by a change during its update', async () => {
    const t = tracked(byName);
    await t.read();
    await t.pages.update('page', (value) => t.manager.changed('rates').then(() => `${value}+`));
    expect(await t.read()).to.equal('v1');
  });

  it('gets a new TTL from an update if its load read nothing', async () => {
    const t = tracked(() => 0, { ttl: '10s' });
    await t.read();
    for (let count = 0; count < 3; count++) {
      await t.clock.advance('6s');
      await t.pages.update('page', (value) => value + 1);
    }
    expect(await t.read()).to.equal(3);
  });

  it('keeps its expiry through an update', async () => {
    const t = tracked(byName, { ttl: '10s' });
    await t.read();
    await t.clock.advance('6s');
    await t.pages.update('page', (value) => `${value}+`);
    await t.clock.advance('5s');
    expect(await t.read()).to.equal('v1');
  });

  const CHANGES = {
    evict: ({ records }) => records.evict('record'),
    put: ({ records }) => records.put('record', 'v2'),
    tag: ({ records }) => records.evictTags(['all']),
    clear: ({ records }) => records.clear(),
  };
  const MEETINGS = {
    'a miss': (t) => t.read(),
    'a hit': (t) => byRecord(t).then(() => t.read()),
    async "another's load"(t) {
      const hold = t.db.holdNextRead();
      const other = byRecord(t);
      await hold.reached;
      const own = t.read();
      await until(() => t.clock.timers > 0);
      hold.open();
      await Promise.all([other, own]);
    },
  };
  for (const [change, make] of Object.entries(CHANGES)) {
    for (const [meeting, meet] of Object.entries(MEETINGS)) {
      it(`is invalidated by ${change} of a value that it met by ${meeting}`, async () => {
        const t = tracked(byRecord);
        await meet(t);
        await t.records.evict('other');
        expect(await t.isKept()).to.equal(true);
        t.db.value = 'v2';
        await make(t);
        expect(await t.read()).to.equal('v2');
      });
    }

    it(`is invalidated by ${change} of a value that could not be stored`, async () => {
      const t = tracked(async ({ records, db }) => [
        await records.getOrLoad('record', () => void db.read(), { tags: ['all'] }),
      ]);
      await t.read();
      expect(await t.isKept()).to.equal(true);
      await make(t);
      expect(await t.isKept()).to.equal(false);
    });
  }

  for (const [how, look] of Object.entries({
    get: (records) => records.get('record'),
    getMany: async (records) => (await records.getMany(['record'])).get('record'),
  })) {
    it(`is invalidated when a key that ${how} found absent is put`, async () => {
      const t = tracked(async ({ records }) => (await look(records)) ?? 'none');
      expect([await t.read(), await t.isKept()]).to.deep.equal(['none', true]);
      await t.records.put('record', 'there');
      expect(await t.read()).to.equal('there');
    });
  }

  it("is invalidated by a dependency's own dependencies", async () => {
    const t = tracked((self, key) => (key === 'page' ? self.read('part') : byName(self)));
    await t.read('part');
    await t.read();
    t.db.value = 'v2';
    await t.manager.changed('rates');
    expect(await t.read()).to.equal('v2');
  });

  it('is fresh no longer than a value that it was made from', async () => {
    const t = tracked(({ records, db }) => records.getOrLoad('record', db.read, { ttl: '1m', staleIfError: '1h' }), {
      ttl: '1h',
    });
    await t.read();
    t.clock.advance('59s');
    expect(await t.isKept()).to.equal(true);
    t.clock.advance('1s');
    expect(await t.isKept()).to.equal(false);
  });

  for (const [what, load, change] of [
    ['a name', byName, ({ manager }) => manager.changed('rates')],
    ['a value', byRecord, CHANGES.evict],
  ]) {
    it(`neither stores nor shares a load during which ${what} has changed`, async () => {
      const t = tracked(load);
      const hold = t.db.holdNextRead();
      const slow = t.read();
      await hold.reached;
      t.db.value = 'v2';
      await change(t);
      const later = t.read();
      await until(() => t.clock.timers > 0);
      hold.open();
      expect([await slow, await later, await t.read()]).to.deep.equal(['v1', 'v2', 'v2']);
    });
  }

  it('shares one load among its callers, also if it gives nothing', async () => {
    for (const value of ['v1', undefined]) {
      const t = tracked(byName);
      t.db.value = value;
      expect([await Promise.all(times(10, () => t.read())), t.loads]).to.deep.equal([Array(10).fill(value), 1]);
    }
  });

  it('is not served stale once a dependency has changed, and a refresh finds the new ones', async () => {
    const t = tracked(({ manager, db }) => (manager.dependsOn(db.value), db.read()), {
      ttl: '1m',
      staleWhileRevalidate: '1h',
    });
    await t.read();
    t.clock.advance('1m');
    t.db.value = 'v2';
    expect(await t.read()).to.equal('v1');
    await t.loaded(2);
    t.clock.advance('1m');
    t.db.value = 'v3';
    await t.manager.changed('v2');
    expect(await t.read()).to.equal('v3');
  });

  it('holds a change until its transaction has ended', async () => {
    const [t, commit] = [tracked(byName), gate()];
    const writing = t.manager.transaction(
      async () => (await t.manager.changed('rates'), await commit.pass(), (t.db.value = 'v2')),
    );
    await commit.reached;
    await t.read();
    commit.open();
    await writing;
    expect(await t.read()).to.equal('v2');
  });

  it('does not serve a transaction what that has changed itself', async () => {
    for (const [load, change] of [
      [byName, ({ manager }) => manager.changed('rates')],
      [byRecord, CHANGES.evict],
    ]) {
      const t = tracked(load);
      await t.read();
      expect(await t.manager.transaction(async () => ((t.db.value = 'v2'), await change(t), t.read()))).to.equal('v2');
    }
  });

  it('takes no entry that an untracked load has stored, and takes a put', async () => {
    const t = tracked(byName);
    await t.pages.getOrLoad('page', () => 'untracked', { track: false });
    expect(await t.read()).to.equal('v1');
    await t.pages.put('page', 'put');
    expect(await t.read()).to.equal('put');
  });

  it("keeps a repository's saved record until the next change", async () => {
    const { manager, pages, db } = tracked();
    const save = async (record) => ((db.value = record.name), await manager.changed('table:persons'), record);
    const findById = async (id) => (manager.dependsOn('table:persons'), { id, name: await db.read() });
    const persons = cachedRepository({ findById, save }, pages);
    await persons.findByIds([2]);
    await persons.save({ id: 1, name: 'saved' });
    expect(db.reads).to.equal(2);
    expect([(await persons.findById(1)).name, db.reads]).to.deep.equal(['saved', 2]);
    await save({ name: 'behind its back' });
    expect((await persons.findByIds([1, 2])).map(({ name }) => name)).to.deep.equal([
      'behind its back',
      'behind its back',
    ]);
  });

  it('refuses what cannot be a name, and a track that is no boolean', async () => {
    const { manager } = tracked();
    expect(() => manager.dependsOn({})).to.throw('KEEPFRESH_BAD_KEY');
    expect((await manager.changed(undefined).catch((error) => error)).code).to.equal('KEEPFRESH_BAD_KEY');
    expect(() => createCacheManager({ track: 'yes' })).to.throw(/BAD_OPTION: track/);
  });
});

describeRedis('tracking across instances', () => {
  for (const options of [{}, { memory: false }, { readLease: 200 }]) {
    it(`invalidates an entry from a worker that never opens its cache, with ${JSON.stringify(options)}`, async () => {
      const [db, prefix] = [source(), newPrefix()];
      const [a, b, worker] = times(
        3,
        () => testCache({ store: storeOn(shared.clients.ioredis, { prefix, ...options }) }).manager,
      );
      const read = (manager) => {
        const record = () => manager.cache('records').getOrLoad(1, () => 'record');
        return manager
          .cache('pages')
          .getOrLoad(1, async () => (manager.dependsOn('rates'), await record(), db.read()), { track: true });
      };
      b.cache('records');
      for (const change of [() => worker.changed('rates'), () => worker.cache('records').evict(1)]) {
        await read(a);
        const { reads } = db;
        expect([await read(b), db.reads]).to.deep.equal([db.value, reads]);
        db.value += '!';
        await change();
        expect([await read(b), await read(a)]).to.deep.equal([db.value, db.value]);
      }
    });
  }
});
