import { expect } from 'chai';
import { cachedRepository, crudRoutes } from 'keepfresh';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { gate, times } from '../support/order.js';
import { forEachStore } from '../support/stores.js';
import { table } from './table.js';

function fail() {
  throw new Error('not loaded');
}

/** The next `findById` after `skip` calls reads its row, and then hangs until the gate opens. */
function holdLookup(db, skip = 0) {
  const [held, { findById }] = [gate(), db];
  db.findById = async (id) => {
    const row = findById(id);
    if (skip-- === 0) await held.pass();
    return row;
  };
  return held;
}

forEachStore('the read-back of cachedRepository', (makeCache) => {
  function make(options) {
    const [t, db] = [makeCache(), table()];
    return { ...t, db, persons: cachedRepository(db, t.cache, options) };
  }

  it('starts after the eviction, and does not keep the save from resolving', async () => {
    const { db, persons } = make();
    await Promise.all([persons.findById(1), persons.findAll()]);
    const held = holdLookup(db);
    const saving = persons.save({ id: 1, name: 'new' });
    await held.reached;
    expect([(await persons.findById(1)).name, (await persons.findAll())[0].name]).to.deep.equal(['new', 'new']);
    expect(await saving).to.deep.equal({ id: 1, name: 'new' });
  });

  it('loses to a write that comes while it runs', async () => {
    const { db, persons } = make();
    const held = holdLookup(db);
    const saving = persons.save({ id: 1, name: 'first' });
    await held.reached;
    await persons.save({ id: 1, name: 'second' });
    held.open();
    await saving;
    expect((await persons.findById(1)).name).to.equal('second');
  });

  for (const [what, spoil] of Object.entries({
    toJSON: (record) => ({ ...record, toJSON: fail }),
    'a getter': (record) => Object.defineProperty({ ...record }, 'team', { get: fail, enumerable: true }),
  })) {
    for (const writes of ['through', 'around']) {
      it(`saves and evicts when ${what} throws, with writes: '${writes}'`, async () => {
        const { db, persons } = make({ writes });
        const { save } = db;
        await persons.save(spoil({ name: 'created' }));
        await persons.findById(1);
        db.save = async (record) => spoil(await save(record));
        await persons.save(spoil({ id: 1, name: 'new' }));
        expect([(await persons.findById(1)).name, db.rows.size]).to.deep.equal(['new', 7]);
      });
    }
  }

  it('clears the cache when the id of the result throws', async () => {
    const { db, persons, takeErrors } = make();
    const { save } = db;
    await persons.findById(1);
    db.save = (record) => save(record).then(() => Object.defineProperty({}, 'id', { get: fail }));
    await persons.save({ id: '01', name: 'new' });
    expect([(await persons.findById(1)).name, takeErrors()]).to.deep.equal(['new', ['KEEPFRESH_MISSING_ID']]);
  });

  it('reads a small batch one record at a time, and a large one not at all', async () => {
    const { db, cache, persons } = make();
    const { findById } = db;
    let [running, most] = [0, 0];
    delete db.findByIds;
    db.findById = async (id) => ((most = Math.max(most, ++running)), await null, running--, findById(id));
    await persons.saveAll(times(5, (index) => ({ id: index + 1, name: 'few' })));
    expect([most, await cache.get(5)]).to.deep.equal([1, { id: 5, name: 'few' }]);
    await persons.saveAll(times(2000, (index) => ({ id: index + 1, name: 'many' })));
    expect([db.selects.length, await cache.has(5)]).to.deep.equal([5, false]);
  });

  it('leaves only a few queries hanging, however many saves there are', async () => {
    const { db, persons } = make();
    const held = gate();
    let started = 0;
    db.findById = () => (started++, held.pass());
    await Promise.all(times(30, (index) => persons.save({ id: index + 1, name: 'new' })));
    await persons.save({ id: 1, name: 'later' });
    expect(started).to.equal(8);
  });

  it('sends no query inside a transaction', async () => {
    const { db, manager, persons } = make();
    await persons.findById(1);
    await manager.transaction(() => persons.save({ id: 1, name: 'new' }));
    expect([db.selects.length, (await persons.findById(1)).name]).to.deep.equal([1, 'new']);
  });

  for (const [what, lookUp] of Object.entries({ throws: fail, hangs: () => gate().pass() })) {
    it(`deletes and evicts every spelling when the lookup ${what}`, async () => {
      const { db, persons } = make();
      const { findById } = db;
      await persons.findById(1);
      db.findById = lookUp;
      await persons.deleteById('01');
      db.findById = findById;
      expect(await persons.findById(1)).to.equal(null);
    });
  }
});

forEachSetUp(
  'the read-back of crudRoutes',
  (makeApp) => {
    async function serve(options) {
      const [t, db] = [makeApp(), table()];
      t.mount(t.router, crudRoutes('/persons', db, options));
      return { t, db, api: await t.start() };
    }

    it('puts a response that is what a GET would send', async () => {
      const { api } = await serve();
      const { text } = await api.post('/persons').send({ name: 'new' }).expect(201);
      await api.get('/persons/7').expect(expectHit).expect(text);
    });

    for (const [what, result] of Object.entries({ more: { id: 1, name: 'new', token: 'once' }, less: { id: 1 } })) {
      it(`responds with what save returned, and does not put it, if that is ${what} than the row`, async () => {
        const { db, api } = await serve();
        const { save } = db;
        db.save = (record) => save(record).then(() => result);
        await api.get('/persons/1');
        await api.put('/persons/1').send({ name: 'new' }).expect(200, result);
        for (const outcome of [expectMiss, expectHit])
          await api.get('/persons/1').expect(outcome).expect({ id: 1, name: 'new' });
      });
    }

    it('starts after the eviction, and does not keep the write from responding', async () => {
      const { db, api } = await serve();
      await Promise.all([api.get('/persons/1'), api.get('/persons')]);
      const held = holdLookup(db, 1);
      const writing = api.put('/persons/1').send({ name: 'new' }).expect(200, { id: 1, name: 'new' }).then();
      await held.reached;
      await Promise.all([api.get('/persons/1').expect(/new/), api.get('/persons').expect(/new/), writing]);
    });

    it('does not fail the write when the JSON of the input or of the row throws', async () => {
      const { db, api } = await serve({ parse: (body) => ({ ...body, toJSON: fail }) });
      db.findById = (id) => ({ id, toJSON: fail });
      await api.post('/persons').send({ name: 'new' }).expect(201, { id: 7, name: 'new' });
    });

    it('asks for parseId, once, if the repository does not find a saved record by text', async () => {
      for (const [options, status, errors] of [
        [{}, 404, ['KEEPFRESH_BAD_OPTION']],
        [{ parseId: Number }, 200, []],
      ]) {
        const { t, db, api } = await serve(options);
        db.findById = (id) => db.rows.get(id);
        for (const name of 'ab') await api.post('/persons').send({ name }).expect(201);
        await api.get('/persons/7').expect(status);
        for (const { message } of t.errors) expect(message).to.include('parseId');
        expect(t.takeErrors()).to.deep.equal(errors);
      }
    });
  },
  ({ early }) => !early,
);
