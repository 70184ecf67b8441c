import { expect } from 'chai';
import { memoryStore } from 'keepfresh';
import { watchSqlite } from 'keepfresh/sqlite';
import { faultyStore } from 'keepfresh/testing';
import Database from 'libsql';
import { afterTest } from '../support/clean-up.js';
import { forEachStore, testCache } from '../support/stores.js';

const readerOf =
  ({ cache, manager }) =>
  (key, value) =>
    cache.getOrLoad(key, () => (manager.dependsOn('name'), value));

forEachStore('the marker of a name', (makeCache) => {
  it('does not revive an entry when a later load makes it anew', async () => {
    const t = makeCache({ track: true });
    const read = readerOf(t);
    await read('a', 'old');
    await t.manager.changed('name');
    await read('b', 'new');
    expect([await read('a', 'new'), await read('b', 'newer')]).to.deep.equal(['new', 'new']);
  });
});

describe('a tracked entry', () => {
  /** Managers that share the cache "test", and each have their own of any other name, as after a restart. */
  function apart() {
    const common = memoryStore();
    const make = (own = memoryStore()) =>
      testCache({ track: true, store: { open: (name, clock) => (name === 'test' ? common : own).open(name, clock) } });
    return [make(), make()];
  }

  it('is not proved by a marker from another history', async () => {
    const [first, second] = apart();
    await readerOf(first)('a', 'old');
    await readerOf(second)('b', 'new');
    expect(await readerOf(second)('a', 'new')).to.equal('new');
  });

  it('is a miss where the cache that it read is not open, or has another history', async () => {
    for (const isOpen of [false, true]) {
      const [first, second] = apart();
      const read = ({ cache, manager }, key, value) =>
        cache.getOrLoad(key, async () => (await manager.cache('inner').get('absent'), value));
      await read(first, 'a', 'old');
      if (isOpen) await read(second, 'b', 'new');
      expect(await read(second, 'a', 'new')).to.equal('new');
    }
  });

  it('is checked after a change that is still on its way to the store', async () => {
    const store = faultyStore();
    const { cache, manager } = testCache({ store, track: true });
    const db = new Database(':memory:');
    db.exec('CREATE TABLE t (n int); INSERT INTO t VALUES (1)');
    afterTest(watchSqlite(manager, db).close);
    const read = () => cache.getOrLoad('n', () => db.prepare('SELECT n FROM t').get().n);
    await read();
    const hold = store.holdNext('commit');
    db.exec('UPDATE t SET n = 2');
    const later = read();
    hold.release();
    expect(await later).to.equal(2);
  });
});
