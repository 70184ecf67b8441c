import { expect } from 'chai';
import express from 'express';
import { Cacheable, cachedRepository, crudRoutes } from 'keepfresh';
import { expressCache } from 'keepfresh/express';
import { expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { importIntegration } from '../integration/index.js';
import { forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { openDrizzle, openKnex, openPrisma, openSequelize, openTypeOrm, TABLES } from '../support/data-layers.js';
import { describePostgres, itPostgres, newDatabase } from '../support/postgres.js';
import { describeInAll } from '../support/selection.js';
import { forEachStore, testCache } from '../support/stores.js';
import { runRecipe } from './recipe.js';

const NAMES = {
  Prisma: openPrisma,
  TypeORM: (url) => openTypeOrm(url).then(({ source, Author }) => ({ dataSource: source, Author })),
  Sequelize: openSequelize,
  Drizzle: (url) => openDrizzle(url).then(({ db, authors }) => ({ db, table: authors })),
  knex: async (url) => ({ knex: await openKnex(url) }),
};
const open = async (layer) => NAMES[layer]((await newDatabase(TABLES)).url);

describePostgres('the recipes for SQL data layers', function () {
  this.timeout(60_000);

  for (const layer in NAMES) {
    it(`serve the database's rows from the cache, through ${layer}`, async () => {
      const app = express().use(express.json());
      const { repository, classes } = await runRecipe(layer, await open(layer));
      const { manager, authors } = await runRecipe('SQL data layers', { app, repository, classes });
      const errors = [];
      afterTest(() => manager.on('error', () => undefined).close());
      manager.on('error', (error) => errors.push(error));
      const api = supertest(app);
      const rowOf = async (id) => JSON.parse(JSON.stringify(await repository.findById(id)));

      await api.get('/authors').expect(expectMiss);
      const { body } = await api.put('/authors/1').send({ name: 'New' }).expect(200);
      expect(body)
        .to.deep.equal(await rowOf(1))
        .and.include({ name: 'New', email: 'a@example.com' });
      for (const outcome of [expectMiss, expectHit]) await api.get('/authors/1').expect(outcome).expect(body);
      await api.post('/authors').send({ name: 'Added' }).expect(201);
      await api.get('/authors/21').expect(await rowOf(21));
      await api.delete('/authors/21').expect(204);
      for (const id of ['21', 'one', '99999999999']) await api.get(`/authors/${id}`).expect(404);
      expect((await api.get('/authors').expect(expectMiss)).body)
        .to.have.length(20)
        .and.deep.include(body);

      await authors.save({ id: 2, name: 'Saved' });
      const { hits } = await manager.cache('authors').stats();
      const [cached, row] = [await authors.findById(2), await repository.findById(2)];
      expect([cached.constructor, JSON.stringify(cached)]).to.deep.equal([row.constructor, JSON.stringify(row)]);
      expect([(await manager.cache('authors').stats()).hits, errors]).to.deep.equal([hits + 1, []]);
    });
  }

  it("puts TypeORM's row and not its echo of a PUT, and only evicts if the row cannot be read", async () => {
    const { repository } = await runRecipe('TypeORM', await open('TypeORM'));
    const app = express().use(express.json());
    expressCache(testCache().cache).mount(app, crudRoutes('/authors', repository, { parseId: Number }));
    const api = supertest(app);
    await api.put('/authors/1').send({ name: 'New' }).expect(200);
    await api.get('/authors/1').expect(expectHit).expect({ id: 1, name: 'New', email: 'a@example.com' });

    const { save, findById } = repository;
    repository.save = (record) => ((repository.findById = () => Promise.reject(new Error('down'))), save(record));
    await api.put('/authors/1').send({ name: 'Newer' }).expect(200);
    repository.findById = findById;
    await api.get('/authors/1').expect(expectMiss).expect({ id: 1, name: 'Newer', email: 'a@example.com' });

    // A replica that lags.
    repository.save = save;
    repository.findById = (id) => ({ id, name: 'Newer' });
    await api
      .put('/authors/1')
      .send({ name: 'Newest' })
      .expect(200, /Newest/);
    repository.findById = findById;
    await api
      .get('/authors/1')
      .expect(expectMiss)
      .expect(/Newest/);
  });

  it("names Prisma's Decimal, though its class is minified", async () => {
    const { prisma } = await open('Prisma');
    const t = testCache();
    await t.cache.getOrLoad(1, () => prisma.authors.findMany());
    expect(t.errors.splice(0).map(({ message }) => message.match(/instance of \w+/)[0])).to.deep.equal([
      'instance of Decimal',
    ]);
  });

  it('starts the lazy promise of a decorated method, as the manual says', async () => {
    const { prisma, Prisma } = await open('Prisma');
    const t = testCache({ classes: { Decimal: Prisma.Decimal } });
    const find = Cacheable(t.cache)((id) => prisma.authors.findUnique({ where: { id } }), {
      kind: 'method',
      name: 'find',
    });
    const unawaited = find(1);
    await t.loaded(1);
    expect((await unawaited).name).to.equal('author 1');
  });
});

forEachStore('the records of ORMs', (makeCache) => {
  itPostgres('come back as they were, with only their classes named', async function () {
    this.timeout(60_000);
    const { url } = await newDatabase(TABLES);
    const [{ prisma, Prisma }, typeOrm, { Author }] = [
      await openPrisma(url),
      await openTypeOrm(url),
      await openSequelize(url),
    ];
    const { cache } = makeCache({ classes: { Decimal: Prisma.Decimal, Entity: typeOrm.Author, Model: Author } });
    const records = [
      await prisma.posts.findFirst({ include: { author: true } }),
      await typeOrm.posts.findOne({ where: { id: 1 }, relations: { author: true } }),
      await Author.findByPk(1),
    ];
    await cache.put('records', records);
    const cached = await cache.get('records');
    expect(JSON.stringify(cached)).to.equal(JSON.stringify(records));
    expect(cached[0].author.balance.plus(1).toString()).to.equal('2.5');
    expect(cached[1].author).to.be.instanceOf(typeOrm.Author);
    await cached[2].update({ name: 'New' });
    expect([(await Author.findByPk(1)).name, (await cache.get('records'))[2].name]).to.deep.equal(['New', 'author 1']);
  });
});

describeInAll('the recipe for Mongoose', () => {
  let ObjectId, Person;

  before(async () => {
    const { default: mongoose } = await importIntegration('mongoose');
    ({ ObjectId } = mongoose.Types);
    const toJSON = { transform: (_, { password, ...shown }) => shown };
    const fields = { name: String, password: String, friends: [ObjectId], pets: [{ name: String }] };
    Person = mongoose.model('Person', new mongoose.Schema(fields, { toJSON }));
  });

  it('stores documents and lean results, under an ObjectId', async () => {
    const { cache } = await runRecipe('Mongoose', { Person });
    const lean = {
      _id: new ObjectId(),
      name: 'A',
      password: 'secret',
      friends: [new ObjectId()],
      pets: [{ _id: new ObjectId(), name: 'B' }],
    };
    await cache.put(lean._id, { lean, documents: [Person.hydrate(lean)] });
    const cached = await cache.get(new ObjectId(lean._id.toHexString()));
    const [document] = cached.documents;
    expect(cached.lean).to.deep.equal(lean);
    expect([document instanceof Person, document.isNew, document.isModified(), document.password]).to.deep.equal([
      true,
      false,
      false,
      'secret',
    ]);
    expect(JSON.stringify(document))
      .to.equal(JSON.stringify(Person.hydrate(lean)))
      .and.not.include('secret');
  });

  forEachSetUp(
    'records with an ObjectId in _id',
    (makeApp) => {
      const hex = 'ab'.repeat(12);

      /** As MongoDB does, it gives a record without an `_id` a new one. */
      function collection() {
        const rows = new Map([[hex, { _id: new ObjectId(hex), name: 'Old' }]]);
        const save = ({ _id = new ObjectId(), name }) => rows.set(String(_id), { _id, name }).get(String(_id));
        return {
          rows,
          save,
          findAll: () => [...rows.values()],
          findById: (id) => rows.get(String(id)),
          deleteById: (id) => rows.delete(id.toHexString()),
        };
      }

      it("are updated with id: '_id', through a controller and a repository on one cache", async () => {
        const { options } = await runRecipe('Mongoose', { Person });
        const t = makeApp({
          classes: { ObjectId: { type: ObjectId, encode: String, decode: (text) => new ObjectId(text) } },
        });
        const db = collection();
        const persons = cachedRepository(db, t.cache, { id: '_id' });
        t.mount(t.router, crudRoutes('/persons', persons, options));
        const api = await t.start();
        await t.cache.put('other', 1);
        await api
          .put(`/persons/${hex.toUpperCase()}`)
          .send({ _id: 'ignored', name: 'New' })
          .expect(200, { _id: hex, name: 'New' });
        for (const outcome of [expectMiss, expectHit])
          await api.get(`/persons/${hex}`).expect(outcome).expect({ _id: hex, name: 'New' });
        await persons.save({ _id: new ObjectId(hex), name: 'Newer' });
        for (const id of [hex, hex.toUpperCase()]) await api.get(`/persons/${id}`).expect({ _id: hex, name: 'Newer' });
        expect([db.rows.size, await t.cache.get('other')]).to.deep.equal([1, 1]);
        for (const request of [api.get('/persons/x'), api.put('/persons/x').send({}), api.delete('/persons/x')])
          await request.expect(404);
        await api.delete(`/persons/${hex}`).expect(204);
        await api.get(`/persons/${hex}`).expect(404);
      });

      it('are not saved without it', async () => {
        const t = makeApp();
        const db = collection();
        const { handle } = crudRoutes('/persons', db)['PUT /persons/:id'];
        const saves = [() => handle({ params: { id: hex }, body: { name: 'New' } })];
        for (const writes of ['through', 'behind'])
          saves.push(() => cachedRepository(db, t.cache, { writes }).save({ _id: new ObjectId(hex), name: 'New' }));
        for (const save of saves) {
          expect((await save().catch((error) => error)).message).to.match(
            /^KEEPFRESH_MISSING_ID: .* has no "id"\. Nothing was saved\. Give it id: "_id"/,
          );
        }
        expect(db.findAll().map(({ name }) => name)).to.deep.equal(['Old']);
      });
    },
    ({ early }) => !early,
  );
});
