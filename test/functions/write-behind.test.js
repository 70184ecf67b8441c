import { AsyncLocalStorage } from 'node:async_hooks';
import { expect } from 'chai';
import { cachedRepository } from 'keepfresh';
import { gate, rejection } from '../support/order.js';
import { forEachStore } from '../support/stores.js';
import { table } from './table.js';

forEachStore('write-behind', (makeCache) => {
  function make(options) {
    const [t, db] = [makeCache(), table()];
    return { t, db, persons: cachedRepository(db, t.cache, { writes: 'behind', ...options }) };
  }

  it("never sends in a caller's async context", async () => {
    const { t, db, persons } = make({ maxQueue: 1 });
    const ambient = new AsyncLocalStorage();
    const contexts = [];
    db.beforeWrite = () => contexts.push(ambient.getStore());
    await ambient.run('caller', async () => {
      for (const id of [1, 2]) await persons.save({ id, name: 'queued' });
      await t.manager.transaction(() => persons.save({ id: 2, name: 'direct' }));
      await persons.save({ id: 3, name: 'queued' });
      await persons.flush();
    });
    ambient.disable();
    expect(contexts).to.deep.equal([undefined, undefined, 'caller', undefined]);
  });

  for (const [what, write, last] of [
    ['save', (persons) => persons.save({ id: 1, name: 'direct' }), '1 direct'],
    ['save by another spelling', (persons) => persons.save({ id: '01', name: 'direct' }), '01 direct'],
    ['delete', (persons) => persons.deleteById(1), '1 deleted'],
  ]) {
    it(`sends a queued write before a transaction's ${what}`, async () => {
      const { t, db, persons } = make();
      await persons.save({ id: 1, name: 'queued' });
      await t.manager.transaction(() => write(persons));
      await persons.flush();
      expect(db.writes).to.deep.equal(['1 queued', last]);
    });
  }

  it('keeps a queued write when a transaction rolls back', async () => {
    const { t, db, persons } = make();
    await persons.save({ id: 2, name: 'queued' });
    await rejection(t.manager.transaction(() => persons.save({ id: 1, name: 'direct' }).then(() => JSON.parse(''))));
    await persons.flush();
    expect(db.rows.get(2).name).to.equal('queued');
  });

  for (const id of [1, 2]) {
    it(`does not wait in flush for a later write of ${id === 1 ? 'the same' : 'another'} id`, async () => {
      const { db, persons } = make();
      const holds = [gate(), gate()];
      db.beforeWrite = () => holds[db.writes.length].pass();
      await persons.save({ id: 1, name: 'earlier' });
      const flushed = persons.flush();
      await holds[0].reached;
      await persons.save({ id, name: 'later' });
      holds[0].open();
      await flushed;
      expect(db.writes).to.deep.equal(['1 earlier']);
      holds[1].open();
    });
  }

  const READS = {
    findById: (persons, id) => persons.findById(id),
    findByIds: async (persons, id) => (await persons.findByIds([id]))[0],
    findAll: async (persons) => (await persons.findAll()).findLast(({ id }) => Number(id) === 1),
  };
  for (const [method, read] of Object.entries(READS)) {
    for (const [written, asked] of [
      [1, '01'],
      ['01', 1],
    ]) {
      it(`shows a queued write of ${written} to ${method} of ${asked}`, async () => {
        const { persons } = make();
        await read(persons, asked);
        await persons.save({ id: written, name: 'new' });
        expect((await read(persons, asked)).name).to.equal('new');
        await persons.deleteById(written);
        expect((await read(persons, asked)) ?? null).to.equal(null);
      });
    }
  }

  it('shows a queued write through an alias that only the source knows', async () => {
    const { db, persons } = make();
    db.findById = (id) => db.rows.get(id === 'boss' ? 1 : id);
    await persons.save({ id: 1, name: 'new' });
    expect((await persons.findById('boss')).name).to.equal('new');
  });

  it('keeps the order of writes through different spellings', async () => {
    const { db, persons } = make();
    for (const [id, name] of [
      ['01', 'a'],
      [1, 'b'],
      ['01', 'c'],
    ])
      await persons.save({ id, name });
    await persons.flush();
    expect(db.rows.get(1).name).to.equal('c');
  });
});
