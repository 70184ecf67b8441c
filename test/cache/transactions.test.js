import { join } from 'node:path';
import { expect } from 'chai';
import { cachedRepository } from 'keepfresh';
import Database from 'libsql';
import { temporaryFolder } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { gate, rejection, source } from '../support/order.js';
import { forEachStore } from '../support/stores.js';

forEachStore('transactions', (makeCache) => {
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
