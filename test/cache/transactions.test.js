import { join } from 'node:path';
import { expect } from 'chai';
import { cachedRepository } from 'keepfresh';
import { faultyStore } from 'keepfresh/testing';
import Database from 'libsql';
import { temporaryFolder } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { gate, rejection, source } from '../support/order.js';
import { forEachStore } from '../support/stores.js';

forEachStore('transactions', (makeCache, makeStore) => {
  it('evicts at the end of an outer one, and again at that of a nested one that outlives it', async () => {
    const { cache, manager } = makeCache();
    const [db, commit] = [source(), gate()];
    await cache.put('outer', 1);
    let inner;
    await manager.transaction(async () => {
      await cache.evict('outer');
      inner = manager.transaction(async () => (await cache.evict('a'), await commit.pass(), (db.value = 'v2')));
      await commit.reached;
    });
    expect([await cache.has('outer'), await cache.getOrLoad('a', db.read)]).to.deep.equal([false, 'v1']);
    commit.open();
    await inner;
    expect(await cache.getOrLoad('a', db.read)).to.equal('v2');
  });

  it('holds the writes of a thenable that starts when it is awaited', async () => {
    const { cache, manager } = makeCache();
    const midway = gate();
    const done = manager.transaction(() => ({ then: (resolve) => cache.put('a', 1).then(midway.pass).then(resolve) }));
    await midway.reached;
    expect(await cache.has('a')).to.equal(false);
    midway.open();
    await done;
    expect(await cache.get('a')).to.equal(1);
  });

  it("keeps an update, unless another's write has come between", async () => {
    const { cache, manager } = makeCache();
    await cache.put('a', 1);
    await manager.transaction(() => cache.update('a', (n) => n + 1));
    expect(await cache.get('a')).to.equal(2);
    const midway = gate();
    const done = manager.transaction(() => cache.update('a', (n) => midway.pass().then(() => n + 1)));
    await midway.reached;
    await cache.put('a', 10);
    midway.open();
    await done;
    expect(await cache.get('a')).to.equal(undefined);
  });

  for (const commits of [true, false]) {
    it(`gives a key to one putIfAbsent, and ${commits ? 'shows it after the commit' : 'frees it on a rollback'}`, async () => {
      const { cache, manager } = makeCache();
      const midway = gate();
      const first = manager.transaction(async () => {
        expect([await cache.putIfAbsent('lock', 1), await cache.putIfAbsent('lock', 0)]).to.deep.equal([true, false]);
        await midway.pass();
        if (!commits) throw new Error('rolled back');
      });
      await Promise.race([first, midway.reached]);
      const others = [
        await manager.transaction(() => cache.putIfAbsent('lock', 2)),
        await cache.putIfAbsent('lock', 3),
      ];
      expect([...others, await cache.has('lock')]).to.deep.equal([false, false, false]);
      midway.open();
      await (commits ? first : rejection(first));
      expect([await cache.putIfAbsent('lock', 4), await cache.get('lock')]).to.deep.equal(
        commits ? [false, 1] : [true, 4],
      );
    });
  }

  for (const order of ['records pages', 'pages records pages', 'records pages records']) {
    it(`empties a cache after the one that fills it, for writes to ${order}`, async () => {
      const store = faultyStore(makeStore());
      const { manager } = makeCache();
      const [db, records, pages] = [source(), manager.cache('records', { store }), manager.cache('pages')];
      const page = () => pages.getOrLoad(1, () => records.getOrLoad(1, db.read));
      await page();
      const hold = store.holdNext('commit');
      const done = manager.transaction(async () => {
        db.value = 'v2';
        for (const name of order.split(' ')) await manager.cache(name).evict(1);
      });
      await hold.started;
      await page();
      hold.release();
      await done;
      expect(await page()).to.equal('v2');
    });
  }

  for (const commits of [false, true]) {
    it(`shows a row to others only after a commit, on SQLite: ${commits ? 'commit' : 'rollback'}`, async () => {
      const { cache, manager } = makeCache();
      const file = join(temporaryFolder(), 'rows.db');
      const [own, others] = [new Database(file), new Database(file)];
      afterTest(() => [own, others].forEach((database) => database.close()));
      own.exec('PRAGMA journal_mode = WAL; CREATE TABLE items (id INTEGER PRIMARY KEY); INSERT INTO items VALUES (1)');
      let connection = others;
      const items = cachedRepository(
        {
          findAll: () => connection.prepare('SELECT id FROM items').all(),
          findById: (id) => connection.prepare('SELECT id FROM items WHERE id = ?').all(id)[0] ?? null,
          save: () => connection.prepare('INSERT INTO items VALUES (NULL) RETURNING id').all()[0],
        },
        cache,
      );
      const seen = async () => [await items.findAll(), await items.findById(2)];
      const [without, withRow] = [
        [[{ id: 1 }], null],
        [[{ id: 1 }, { id: 2 }], { id: 2 }],
      ];
      await items.findAll();

      const midway = gate();
      const outcome = manager.transaction(async () => {
        (connection = own).exec('BEGIN');
        await items.save({});
        expect(await seen()).to.deep.equal(withRow);
        connection = others;
        await midway.pass();
        own.exec(commits ? 'COMMIT' : 'ROLLBACK');
        if (!commits) throw new Error('rolled back');
      });
      await Promise.race([midway.reached, outcome]);
      expect(await seen()).to.deep.equal(without);
      midway.open();
      if (commits) await outcome;
      else expect((await rejection(outcome)).message).to.equal('rolled back');
      expect(await seen()).to.deep.equal(commits ? withRow : without);
    });
  }

  it('holds the writes of a nested transaction until the outer one ends', async () => {
    const { cache, manager } = makeCache();
    await cache.putMany([
      ['put', 'old'],
      ['evicted', 'old'],
      ['untouched', 'old'],
    ]);
    const midway = gate();
    const values = async () => [await cache.get('put'), await cache.get('evicted'), await cache.get('untouched')];
    const outer = manager.transaction(async () => {
      await manager.transaction(() => Promise.all([cache.put('put', 'new'), cache.evict('evicted')]));
      await midway.pass();
      return values();
    });
    await midway.reached;
    expect(await values()).to.deep.equal(['old', 'old', 'old']);
    midway.open();
    expect(await outer).to.deep.equal([undefined, undefined, 'old']);
    expect(await values()).to.deep.equal(['new', undefined, 'old']);
  });

  it('evicts what a failed inner transaction put, though the outer one commits', async () => {
    const { cache, manager } = makeCache();
    await cache.put('k', 'old');
    await manager.transaction(() =>
      rejection(manager.transaction(() => cache.put('k', 'new').then(() => JSON.parse('')))),
    );
    expect(await cache.has('k')).to.equal(false);
  });

  it('neither stores nor shares its loads', async () => {
    const { cache, manager } = makeCache();
    const db = source('uncommitted');
    const hold = db.holdNextRead();
    const inside = manager.transaction(() => cache.getOrLoad('k', db.read));
    await hold.reached;
    expect(await cache.getOrLoad('k', () => 'committed')).to.equal('committed');
    hold.open();
    expect([await inside, await cache.get('k')]).to.deep.equal(['uncommitted', 'committed']);
  });

  it('applies its writes in order, and evicts for a put that another write overtook', async () => {
    const { cache, manager } = makeCache();
    const midway = gate();
    const outcome = manager.transaction(async () => {
      await cache.put('tagged', 1, { tags: ['t'] });
      await cache.evictTags(['t']);
      await cache.put('contested', 'inside');
      for (let i = 0; i < 2; i++) await cache.update('count', (count = 0) => count + 1);
      await midway.pass();
    });
    await midway.reached;
    await cache.put('contested', 'outside');
    midway.open();
    await outcome;
    expect([...(await cache.getMany(['tagged', 'contested', 'count']))]).to.deep.equal([['count', 2]]);
  });
});
