import { expect } from 'chai';
import { cachedRepository } from 'keepfresh';
import { gate, rejection, times, until } from '../support/order.js';
import { forEachStore } from '../support/stores.js';
import { table } from './table.js';

forEachStore('cachedRepository', (makeCache) => {
  function make(options) {
    const t = makeCache();
    const db = table();
    return { t, db, persons: cachedRepository(db, t.cache, options) };
  }

  for (const [writes, later] of [
    ['around', 1],
    ['through', 0],
  ]) {
    it(`makes two selects for ten reads, a save and ten reads with writes: '${writes}', ${later} of them after the save`, async () => {
      const { db, persons } = make({ writes });
      for (let i = 0; i < 10; i++) await persons.findById(1);
      await persons.save({ id: 1, name: 'new' });
      expect(db.selects).to.have.length(2 - later);
      for (let i = 0; i < 10; i++) expect((await persons.findById(1)).name).to.equal('new');
      expect(db.selects).to.have.length(2);
    });
  }

  it('puts the row and not what save returns, and only evicts if no row confirms the save', async () => {
    const { t, db, persons } = make();
    const { findById } = db;
    db.save = async (record) => {
      db.rows.set(record.id, { ...db.rows.get(record.id), ...record });
      return { name: null, ...record };
    };
    await persons.saveAll([1, 2].map((id) => ({ id, age: id })));
    expect(await persons.save({ id: 3, age: 3 })).to.deep.equal({ id: 3, name: null, age: 3 });
    expect([...(await t.cache.getMany([1, 2, 3])).values()]).to.deep.equal(
      [1, 2, 3].map((id) => ({ id, name: 'old', age: id })),
    );
    // A replica that lags.
    db.findById = (id) => ({ id, name: 'old' });
    for (const [id, name] of [
      [1, 'new'],
      [2, null],
    ])
      await persons.save({ id, name });
    expect([await t.cache.has(1), await t.cache.has(2)]).to.deep.equal([false, false]);
    db.findById = () => Promise.reject(new Error('down'));
    await persons.save({ id: 3, name: 'd' });
    db.findById = findById;
    expect((await persons.findById(3)).name).to.equal('d');
  });

  it('reads 2, 4 and 6 back in one query when they are saved, and then makes one for 3 and 5', async () => {
    const { db, persons } = make();
    await persons.saveAll([2, 4, 6].map((id) => ({ id, name: 'new' })));
    expect((await persons.findByIds([2, 3, 4, 5, 6])).map(({ id, name }) => id + name)).to.deep.equal([
      '2new',
      '3old',
      '4new',
      '5old',
      '6new',
    ]);
    await persons.findById(3);
    expect(db.selects).to.deep.equal([
      [2, 4, 6],
      [3, 5],
    ]);
  });

  for (const writes of ['through', 'around', 'behind']) {
    it(`keeps the list, not-found and other spellings right with writes: '${writes}'`, async () => {
      const { db, persons } = make({ writes });
      const check = async () => {
        await persons.flush();
        expect(await persons.findAll()).to.deep.equal([...db.rows.values()]);
        for (const id of [1, '01', 7, '07'])
          expect(await persons.findById(id)).to.deep.equal(db.rows.get(Number(id)) ?? null);
        expect(await persons.findByIds(['01', 7])).to.deep.equal([1, 7].flatMap((id) => db.rows.get(id) ?? []));
      };
      await check();
      await persons.save({ name: 'created' }).then(check);
      await persons.save({ id: '01', name: 'new' }).then(check);
      await persons.deleteById('01').then(check);
    });
  }

  it('shows queued writes to reads, and sends only the last of an id', async () => {
    const { t, db, persons } = make({ writes: 'behind', delay: '1s' });
    await persons.findAll();
    for (const name of ['a', 'b']) await persons.save({ id: 1, name });
    await persons.deleteById(2);
    expect([await persons.findById(1), await persons.findById(2)]).to.deep.equal([{ id: 1, name: 'b' }, null]);
    for (const list of [await persons.findAll(), await persons.findByIds([1, 2, 3])]) {
      expect(list.slice(0, 2)).to.deep.equal([
        { id: 1, name: 'b' },
        { id: 3, name: 'old' },
      ]);
    }
    expect(db.writes).to.deep.equal([]);
    t.clock.advance('1s');
    await until(() => db.writes.length === 2);
    expect(db.writes).to.deep.equal(['1 b', '2 deleted']);
  });

  it('evicts what a failed save may have written', async () => {
    const { db, persons } = make();
    await Promise.all([persons.findById(1), persons.findAll()]);
    const { save } = db;
    db.save = (record) => save(record).then(() => Promise.reject(new Error('the connection broke after the commit')));
    await rejection(persons.save({ id: 1, name: 'new' }));
    expect([(await persons.findById(1)).name, (await persons.findAll())[0].name]).to.deep.equal(['new', 'new']);
  });

  it('sends the writes of one id in order', async () => {
    const { db, persons } = make({ writes: 'behind' });
    const slow = gate();
    db.beforeWrite = slow.pass;
    await persons.save({ id: 1, name: 'a' });
    const flushed = persons.flush();
    await slow.reached;
    db.beforeWrite = () => undefined;
    await persons.save({ id: 1, name: 'b' });
    slow.open();
    await flushed;
    await persons.flush();
    expect([db.writes, (await persons.findById(1)).name]).to.deep.equal([['1 a', '1 b'], 'b']);
  });

  it('reports a failed write and tries it again', async () => {
    const { t, db, persons } = make({ writes: 'behind' });
    db.beforeWrite = () => t.errors.length === 0 && JSON.parse('');
    await persons.save({ id: 1, name: 'a' });
    t.clock.advance(50);
    await until(() => t.clock.timers === 2);
    expect([db.writes, (await persons.findById(1)).name]).to.deep.equal([[], 'a']);
    t.clock.advance(20);
    await until(() => db.writes.length === 1);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_WRITE_FAILED']);
  });

  it('rejects a flush that keeps failing, and keeps the write', async () => {
    const { t, db, persons } = make({ writes: 'behind', attempts: 1 });
    db.beforeWrite = () => JSON.parse('');
    await persons.save({ id: 1, name: 'a' });
    expect([(await rejection(persons.flush())).code]).to.deep.equal(t.takeErrors());
    db.beforeWrite = () => undefined;
    await persons.flush();
    expect(db.writes).to.deep.equal(['1 a']);
  });

  it('makes callers wait for a full queue, and loses nothing on close', async () => {
    const { t, db, persons } = make({ writes: 'behind', maxQueue: 2 });
    const slow = gate();
    db.beforeWrite = slow.pass;
    let queued = 0;
    const saves = times(5, (index) => persons.save({ id: index + 1, name: 'new' }).then(() => queued++));
    await Promise.all([slow.reached, ...saves.slice(0, 2)]);
    await persons.findAll();
    expect(queued).to.equal(2);
    const closed = t.manager.close();
    slow.open();
    await Promise.all([closed, ...saves]);
    expect(db.writes).to.deep.equal(times(5, (index) => `${index + 1} new`));
    expect((await rejection(persons.save({ id: 1, name: 'late' }))).code).to.equal('KEEPFRESH_CLOSED');
  });
});
