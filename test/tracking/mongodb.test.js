import { expect } from 'chai';
import { watchMongodb } from 'keepfresh/mongodb';
import { startMongodb } from '../../scripts/servers.js';
import { testApp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { FRAMEWORKS } from '../support/frameworks.js';
import { clientOn, describeMongodb, DRIVERS, libraryOf, newMongoDatabase } from '../support/mongodb.js';
import { rejection, times, until } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { itRedis, shared, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { closeAfterTest } from './databases.js';
import { probeOn } from './probe.js';

const COLLECTIONS = ['authors', 'posts', 'tags'];
const POSTS = [
  { _id: 1, author: 'ann', title: 'First', rank: 1, tags: ['news'] },
  { _id: 2, author: 'ann', title: 'Second', rank: 2, draft: true },
  { _id: 3, author: 'bob', title: 'Third', rank: 3 },
];

for (const [name, library] of Object.entries(DRIVERS)) {
  describeMongodb(`tracking on MongoDB with ${name}`, () => {
    /** With `isProxied`, the watched client reaches the server through a relay that a test can stall or cut. */
    async function watched({ t = testCache({ track: true }), ignore, server, isProxied, ...clientOptions } = {}) {
      const { url, port, unwatched } = await newMongoDatabase(server);
      await unwatched.collection('posts').insertMany(structuredClone(POSTS));
      const driver = libraryOf(library);
      const proxy = isProxied ? await proxyTo(port) : { port };
      const options = { appName: unwatched.databaseName, directConnection: true, ...clientOptions };
      const client = await clientOn(url.replace(`:${port}/`, `:${proxy.port}/`), options, driver);
      closeAfterTest(watchMongodb(t.manager, driver, { ignore }));
      const [{ cache }, db] = [t, client.db()];
      const posts = db.collection('posts');
      let keys = 0;
      async function isStored(load, key = ++keys) {
        await cache.getOrLoad(key, async () => (await load(), true));
        return cache.has(key);
      }
      /** Says for each write in turn whether it leaves an entry of the read. */
      async function survives(read, ...writes) {
        const kept = [];
        for (const write of writes) {
          expect(await isStored(read), 'stored').to.equal(true);
          await write();
          kept.push(await cache.has(keys));
        }
        return kept;
      }
      const titleOf = (_id, more) =>
        cache.getOrLoad(`title ${_id}`, async () => (await posts.findOne({ _id }, more)).title);
      const set = (_id, $set, more) => () => posts.updateOne({ _id }, { $set }, more);
      /** Makes the server treat the watched client's next such command in a special way. */
      async function failNext(command, data) {
        const failPoint = (mode) =>
          unwatched.admin().command({
            configureFailPoint: 'failCommand',
            mode,
            data: { failCommands: [command], appName: options.appName, ...data },
          });
        afterTest(() => failPoint('off'));
        await failPoint({ times: 1 });
      }
      const helpers = { isStored, survives, titleOf, set, failNext, ...probeOn(t, COLLECTIONS) };
      return { t, cache, driver, client, db, posts, unwatched, proxy, ...helpers };
    }

    describe('collections', () => {
      it('finds the collections of a pipeline at any depth', async () => {
        const { posts, readBy } = await watched();
        const lookup = { $lookup: { from: 'authors', pipeline: [], as: 'by' } };
        const graph = { from: 'tags', startWith: '$tags', connectFromField: 'up', connectToField: '_id', as: 'all' };
        const pipelines = [
          [[lookup], ['authors', 'posts']],
          [[{ $graphLookup: graph }], ['posts', 'tags']],
          [[{ $unionWith: 'tags' }], ['posts', 'tags']],
          [[{ $unionWith: { coll: 'tags', pipeline: [lookup] } }], COLLECTIONS],
          [[{ $facet: { one: [lookup], other: [{ $count: 'n' }] } }], ['authors', 'posts']],
          [[new Map(Object.entries(lookup))], ['authors', 'posts']],
        ];
        for (const [pipeline, read] of pipelines)
          expect(await readBy(() => posts.aggregate(pipeline).toArray()), JSON.stringify(pipeline)).to.deep.equal(read);
      });

      it('invalidates the target of $out, $merge, a rename, a drop and a bulk write of the client', async () => {
        const { client, db, posts, writtenBy } = await watched();
        const through = (stage) => () => posts.aggregate([stage]).toArray();
        const insertInto = (collection) => ({
          namespace: `${db.databaseName}.${collection}`,
          name: 'insertOne',
          document: {},
        });
        const writes = [
          [through({ $out: 'tags' }), ['tags']],
          [through({ $out: { db: db.databaseName, coll: 'tags' } }), ['tags']],
          [through({ $merge: 'authors' }), ['authors']],
          [through({ $merge: { into: { db: db.databaseName, coll: 'tags' } } }), ['tags']],
          [() => client.bulkWrite(['authors', 'tags'].map(insertInto)), ['authors', 'tags']],
          [() => db.renameCollection('tags', 'authors', { dropTarget: true }), ['authors', 'tags']],
          [() => db.dropCollection('authors'), ['authors']],
          [() => db.dropDatabase(), COLLECTIONS],
        ];
        for (const [write, written] of writes) expect(await writtenBy(write), String(written)).to.deep.equal(written);
      });

      it('reads through views, also after one is redefined', async () => {
        const { db, readBy, survives, set } = await watched();
        await db.createCollection('inner', { viewOn: 'posts', pipeline: [{ $unionWith: 'tags' }] });
        const read = () => db.collection('outer').findOne({ _id: 1 });
        const define = () => db.createCollection('outer', { viewOn: 'inner', pipeline: [{ $set: { _id: 1 } }] });
        expect(await survives(read, define, set(3, { title: 'New' }))).to.deep.equal([false, false]);
        expect(await readBy(read)).to.deep.equal(['posts', 'tags']);
        expect(
          await survives(read, () => db.command({ collMod: 'inner', viewOn: 'authors', pipeline: [] })),
        ).to.deep.equal([false]);
        expect(await readBy(read)).to.deep.equal(['authors']);
      });

      it('invalidates nothing for a plain collection or index, and everything for an unknown command', async () => {
        const { db, posts, writtenBy } = await watched();
        expect(await writtenBy(() => db.createCollection('tags'))).to.deep.equal([]);
        expect(await writtenBy(() => posts.createIndex({ title: 1 }))).to.deep.equal([]);
        const copy = { cloneCollectionAsCapped: 'posts', toCollection: 'authors', size: 4096 };
        expect(await writtenBy(() => db.command(copy))).to.deep.equal(COLLECTIONS);
      });

      it('ignores a collection by its exact name', async () => {
        const { db, writtenBy } = await watched({ ignore: ['old.posts', 'tags'] });
        const written = [];
        for (const each of ['tags', 'posts']) written.push(await writtenBy(() => db.collection(each).insertOne({})));
        expect(written).to.deep.equal([[], ['posts']]);
      });

      it('does not store what can change without a write', async () => {
        const { db, posts, isStored } = await watched();
        const reads = [
          () => posts.aggregate([{ $sample: { size: 1 } }]).toArray(),
          () => posts.findOne({ $expr: { $lt: [{ $rand: {} }, 0.5] } }),
          () => posts.aggregate([{ $collStats: { count: {} } }]).toArray(),
          () => db.listCollections().toArray(),
        ];
        for (const read of reads) expect(await isStored(read), String(read)).to.equal(false);
      });

      it('keeps for one second what read the clock, or a collection with a TTL index', async () => {
        const { t, cache, db, posts, isStored } = await watched();
        const tags = db.collection('tags');
        expect(await isStored(() => tags.findOne({ _id: 1 }), 'before')).to.equal(true);
        await tags.createIndex({ at: 1 }, { expireAfterSeconds: 60 });
        expect(await cache.has('before')).to.equal(false);
        const reads = {
          expiring: () => tags.findOne({ _id: 1 }),
          now: () => posts.findOne({ $expr: { $lt: ['$at', '$$NOW'] } }),
          date: () => posts.aggregate([{ $project: { at: { $currentDate: {} } } }]).toArray(),
          plain: () => posts.findOne({ _id: 1 }),
        };
        for (const [key, read] of Object.entries(reads)) expect(await isStored(read, key), key).to.equal(true);
        // As at the start of another instance.
        await tags.createIndex({ at: 1 }, { expireAfterSeconds: 60 });
        t.clock.advance(1000);
        expect([...(await cache.getMany(Object.keys(reads))).keys()]).to.deep.equal(['plain']);
      });

      it('invalidates a search when the text index is replaced', async () => {
        const { posts, survives } = await watched();
        await posts.createIndex({ title: 'text' });
        const replace = () => posts.dropIndexes().then(() => posts.createIndex({ title: 'text', author: 'text' }));
        expect(await survives(() => posts.findOne({ $text: { $search: 'ann' } }), replace)).to.deep.equal([false]);
      });

      itRedis('invalidates for a write that another instance may have made first, but not for a poller', async () => {
        const { posts, survives } = await watched({
          t: testCache({ track: true, store: storeOn(shared.clients.ioredis) }),
        });
        const writes = [() => posts.deleteOne({ title: 'Gone' }), () => posts.deleteMany({ rank: { $lt: 0 } })];
        expect(await survives(() => posts.findOne({ _id: 1 }), ...writes)).to.deep.equal([false, true]);
      });

      it('depends on all collections while it cannot read their definitions', async () => {
        const { t, posts, failNext, readBy } = await watched();
        await failNext('listCollections', { errorCode: 13 });
        expect(await readBy(() => posts.findOne({ _id: 1 }))).to.deep.equal(COLLECTIONS);
        expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_CATALOG_FAILED']);
      });
    });

    describe('documents', () => {
      it('makes a read by ids depend on those alone', async () => {
        const { posts, survives, set } = await watched();
        const read = () => posts.find({ _id: { $in: [1, 4] }, author: 'ann' }).toArray();
        const kept = [
          set(2, { author: 'cy' }),
          () => posts.insertOne({ _id: 5, author: 'ann' }),
          () => posts.deleteOne({ _id: 5 }),
        ];
        expect(await survives(read, ...kept)).to.deep.equal([true, true, true]);
        const lost = [
          set(1, { rank: 9 }),
          () => posts.insertOne({ _id: 4 }),
          () => posts.deleteMany({ _id: { $in: [4] } }),
        ];
        expect(await survives(read, ...lost)).to.deep.equal([false, false, false]);
      });

      it('makes a read by value depend on its ids, inserts of the value, and the fields that choose and order', async () => {
        const { posts, survives, set } = await watched();
        const read = () => posts.find({ author: 'ann', draft: { $ne: true } }, { sort: { rank: 1 } }).toArray();
        const kept = [
          set(2, { title: 'New' }),
          () => posts.insertOne({ _id: 4, author: 'bob' }),
          () => posts.deleteOne({ _id: 4 }),
        ];
        expect(await survives(read, ...kept)).to.deep.equal([true, true, true]);
        const lost = [
          set(1, { title: 'New' }),
          set(3, { rank: 0 }),
          set(2, { draft: false }),
          () => posts.updateOne({ _id: 3 }, { $rename: { title: 'author' } }),
          () => posts.insertOne({ author: ['cy', 'ann'] }),
          () => posts.deleteOne({ _id: 1 }),
        ];
        expect(await survives(read, ...lost)).to.deep.equal(lost.map(() => false));
      });

      it('makes a read that skips, counts or hides its ids depend on any delete', async () => {
        const { posts, survives, set } = await watched();
        const reads = [
          [() => posts.find({}, { sort: { rank: 1 }, skip: 1, limit: 1 }).toArray(), true],
          [() => posts.countDocuments({ author: 'ann' }), true],
          [() => posts.estimatedDocumentCount(), true],
          [() => posts.distinct('author'), true],
          [() => posts.find({ author: 'ann' }, { projection: { _id: '$rank' } }).toArray(), false],
        ];
        for (const [read, survivesUpdate] of reads) {
          const kept = await survives(read, set(3, { title: 'New' }), () => posts.deleteOne({ _id: 3 }));
          expect(kept, String(read)).to.deep.equal([survivesUpdate, false]);
        }
      });

      it('knows the document that findOneAndUpdate or findOneAndDelete returns', async () => {
        const { posts, survives } = await watched();
        const update = (title, options) => () => posts.findOneAndUpdate({ title }, { $inc: { views: 1 } }, options);
        const writes = [
          update('Third'),
          update('Missing'),
          () => posts.findOneAndDelete({ title: 'Second' }),
          update('First'),
          update('First', { projection: { _id: { $literal: 3 } } }),
        ];
        expect(await survives(() => posts.findOne({ _id: 1 }), ...writes)).to.deep.equal([
          true,
          true,
          true,
          false,
          false,
        ]);
      });

      it('invalidates the whole collection for a write that it cannot name', async () => {
        const { posts, survives, set } = await watched();
        const writes = [
          () => posts.updateMany({ author: 'bob' }, { $inc: { rank: 1 } }),
          () => posts.replaceOne({ _id: 3 }, { author: 'bob' }),
          () => posts.updateOne({ _id: 3 }, [{ $set: { rank: 1 } }]),
          set(4, { rank: 1 }, { upsert: true }),
          set(3, { rank: 2 }, { collation: { locale: 'en' } }),
          () => posts.insertMany(times(201, () => ({}))),
        ];
        expect(await survives(() => posts.findOne({ _id: 1 }), ...writes)).to.deep.equal(writes.map(() => false));
      });

      it('takes numbers of all types for equal, and nothing else', async () => {
        const { driver, posts, survives } = await watched();
        const { Decimal128, Double, Int32, Long } = driver;
        const insert = (rank) => () => posts.insertOne({ rank });
        const equal = [
          7,
          7n,
          new Double(7),
          new Int32(7),
          Long.fromInt(7),
          new Decimal128('7.00'),
          [6, 7],
          { toBSON: () => 7 },
        ];
        const read = () => posts.find({ rank: new Decimal128('0.7E1') }).toArray();
        expect(await survives(read, ...equal.map(insert))).to.deep.equal(equal.map(() => false));
        expect(await read()).to.have.length(equal.length);
        expect(await survives(read, ...['7', new Date(7), { n: 7 }, 8].map(insert))).to.deep.equal([
          true,
          true,
          true,
          true,
        ]);
      });

      it('takes any insert for a match of null, a pattern, a sub-document or a position', async () => {
        const { driver, posts, survives } = await watched();
        const cases = [
          [{ note: null }, {}],
          [{ note: undefined }, {}],
          [{ note: /^a/ }, { note: 'ab' }],
          [{ note: { a: 1 } }, { note: { a: 1 } }],
          [{ 'note.0': 'a' }, { note: ['a'] }],
          [{ 'note.$id': 5 }, { note: new driver.DBRef('tags', 5) }],
          [{ note: 500 }, { note: times(501, Number) }],
        ];
        for (const [filter, document] of cases) {
          const before = await posts.countDocuments(filter);
          const kept = await survives(
            () => posts.find(filter).toArray(),
            () => posts.insertOne(document),
          );
          expect([kept, await posts.countDocuments(filter)], JSON.stringify(filter)).to.deep.equal([
            [false],
            before + 1,
          ]);
        }
      });

      it('depends on the whole of a capped or collated collection, and for a read with a collation or $expr', async () => {
        const { db, posts, survives, set } = await watched();
        const collation = { locale: 'en', strength: 2 };
        const [capped, collated] = [
          await db.createCollection('capped', { capped: true, size: 4096, max: 1 }),
          await db.createCollection('collated', { collation }),
        ];
        await capped.insertOne({ _id: 1 });
        const cases = [
          [() => capped.findOne({ _id: 1 }), () => capped.insertOne({ _id: 2 })],
          [() => collated.findOne({ _id: 'a' }), () => collated.insertOne({ _id: 'A' })],
          [() => posts.findOne({ author: 'cy' }, { collation }), () => posts.insertOne({ author: 'CY' })],
          [() => posts.findOne({ $expr: { $eq: ['$rank', 9] } }), set(3, { rank: 9 })],
        ];
        for (const [read, write] of cases) expect(await survives(read, write), String(read)).to.deep.equal([false]);
      });

      it('goes by the filter as it was sent, whatever the application does to it later', async () => {
        const { posts, survives, set } = await watched();
        const read = async () => {
          const filter = { _id: 1 };
          await posts.findOne(filter);
          filter._id = 2;
        };
        expect(await survives(read, set(2, { rank: 0 }), set(1, { rank: 0 }))).to.deep.equal([true, false]);
      });

      it('depends on the documents of every batch of a cursor', async () => {
        const { posts, survives, set } = await watched();
        const read = () => posts.find({ author: 'ann' }, { batchSize: 1 }).toArray();
        expect(await survives(read, set(3, { title: 'New' }), set(2, { title: 'New' }))).to.deep.equal([true, false]);
      });
    });

    describe('old data', () => {
      it('does not store what a load takes from a cursor that was opened outside it', async () => {
        const { posts, isStored } = await watched();
        for (const batchSize of [1, 100]) {
          const cursor = posts.find({}, { batchSize });
          await cursor.next();
          expect(await isStored(() => cursor.toArray()), `batches of ${batchSize}`).to.equal(false);
        }
        const unopened = posts.find();
        expect(await isStored(() => unopened.toArray())).to.equal(true);
      });

      it('dates a read back to the start of its transaction, for each transaction of a session', async () => {
        const { client, cache, posts, titleOf, set } = await watched();
        await client.withSession(async (session) => {
          await session.withTransaction(async () => {
            await posts.findOne({ _id: 3 }, { session });
            await set(1, { title: 'New' })();
            expect(await titleOf(1, { session })).to.equal('First');
            await set(2, { title: 'New' }, { session })();
          });
          expect(await session.withTransaction(() => titleOf(1, { session }))).to.equal('New');
        });
        expect(await cache.has('title 1')).to.equal(true);
      });

      it('does not store a read in a snapshot session', async () => {
        const { client, posts, isStored } = await watched();
        const read = () => client.withSession({ snapshot: true }, (session) => posts.findOne({}, { session }));
        expect(await isStored(read)).to.equal(false);
      });

      it('does not store a read that may lag behind the primary, and warns once', async () => {
        const { t, posts, isStored } = await watched();
        for (const options of [{ readPreference: 'secondaryPreferred' }, { readConcern: { level: 'majority' } }]) {
          for (const _id of [1, 2]) expect(await isStored(() => posts.findOne({ _id }, options))).to.equal(false);
          expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_NEVER_HITS']);
        }
      });

      it('invalidates all collections at the commit of a transaction that began before the watcher', async () => {
        const driver = libraryOf(library);
        const client = await clientOn((await newMongoDatabase()).url, {}, driver);
        const [t, session] = [testCache({ track: true }), client.startSession()];
        session.startTransaction();
        await client.db().collection('posts').insertOne({}, { session });
        closeAfterTest(watchMongodb(t.manager, driver));
        expect(await probeOn(t, COLLECTIONS).writtenBy(() => session.commitTransaction())).to.deep.equal(COLLECTIONS);
      });
    });

    describe('failures', () => {
      it('invalidates what a failed write has written', async () => {
        const { posts, survives, set, failNext } = await watched();
        const halfway = () => rejection(posts.insertMany([{ _id: 4 }, { _id: 1 }]));
        const unconfirmed = async () => {
          await failNext('update', { writeConcernError: { code: 64, errmsg: 'waiting for replication timed out' } });
          await rejection(set(4, { rank: 4 })());
        };
        const partly = () => rejection(posts.updateMany({}, { $inc: { draft: 1 } }, { hint: { $natural: -1 } }));
        const read = () => posts.findOne({ _id: 4 });
        expect(await survives(read, halfway, unconfirmed, partly)).to.deep.equal([false, false, false]);
        expect(await read()).to.deep.equal({ _id: 4, rank: 4, draft: 1 });
      });

      it('resolves an unacknowledged write only once the server has made it', async () => {
        const { unwatched, titleOf, set, failNext } = await watched();
        await titleOf(1);
        await failNext('update', { blockConnection: true, blockTimeMS: 300 });
        expect(await set(1, { title: 'New' }, { writeConcern: { w: 0 } })()).to.include({ acknowledged: false });
        expect(await unwatched.collection('posts').findOne({ _id: 1 })).to.include({ title: 'New' });
        expect(await titleOf(1)).to.equal('New');
      });

      it('hits again after a commit has failed, though its session is not ended', async () => {
        const { client, cache, titleOf, set, failNext } = await watched();
        const session = client.startSession();
        afterTest(() => session.endSession());
        session.startTransaction();
        await set(1, { title: 'New' }, { session })();
        await failNext('commitTransaction', { errorCode: 50 });
        await rejection(session.commitTransaction());
        await titleOf(1);
        await titleOf(1);
        expect((await cache.stats()).hits).to.equal(1);
        await session.commitTransaction();
      });

      it('invalidates after each attempt to commit', async () => {
        const { client, titleOf, set, failNext } = await watched();
        const session = client.startSession();
        session.startTransaction();
        await set(1, { title: 'New' }, { session })();
        await failNext('commitTransaction', { errorCode: 50 });
        await rejection(session.commitTransaction());
        expect(await titleOf(1)).to.equal('First');
        await session.commitTransaction();
        expect(await titleOf(1)).to.equal('New');

        session.startTransaction();
        await set(1, { title: 'Newer' }, { session })();
        await failNext('commitTransaction', { writeConcernError: { code: 100, errmsg: 'not enough nodes' } });
        await rejection(session.commitTransaction());
        await session.endSession();
        expect(await titleOf(1)).to.equal('Newer');
      });

      it('stores nothing of a collection until a write that timed out has landed', async () => {
        const { cache, unwatched, titleOf, set } = await watched({ retryWrites: false, socketTimeoutMS: 500 });
        await titleOf(1);
        // The write waits for this transaction's document.
        const session = unwatched.client.startSession();
        session.startTransaction();
        await unwatched.collection('posts').updateOne({ _id: 1 }, { $set: { rank: 0 } }, { session });
        expect((await rejection(set(1, { title: 'Late' })())).name).to.equal('MongoNetworkTimeoutError');
        expect([await titleOf(1), await cache.has('title 1')]).to.deep.equal(['First', false]);
        await session.endSession();
        await until(async () => (await titleOf(1)) && cache.has('title 1'));
        expect(await titleOf(1)).to.equal('Late');
      });

      it('does not store the fallback of a load that could not reach the server', async () => {
        const { posts, proxy, isStored } = await watched({ isProxied: true, serverSelectionTimeoutMS: 300 });
        expect(await isStored(() => posts.findOne())).to.equal(true);
        proxy.cut();
        for (const attempt of ['lost', 'no server'])
          expect(await isStored(() => rejection(posts.findOne())), attempt).to.equal(false);
      });

      it('does not store a load that gave up while its query waited for a connection', async () => {
        const { posts, proxy, isStored } = await watched({ isProxied: true, maxPoolSize: 1 });
        expect(await isStored(() => posts.findOne())).to.equal(true);
        proxy.stall();
        const queries = [posts.findOne()];
        expect(await isStored(() => (queries.push(posts.findOne()), new Promise(setImmediate)))).to.equal(false);
        proxy.heal();
        await Promise.all(queries);
      });

      it('stores a load that does not wait for its write to an ignored collection', async () => {
        const { db, posts, isStored } = await watched({ ignore: ['visits'] });
        let write;
        const visit = () => void (write = db.collection('visits').insertOne({}));
        expect(await isStored(() => posts.findOne().then(visit))).to.equal(true);
        await write;
      });

      it('does not store a load whose write it did not wait for', async () => {
        const { isStored, set } = await watched();
        let write;
        expect(await isStored(() => void (write = set(1, { rank: 0 })()))).to.equal(false);
        await write;
      });

      it("passes on BSON's error for a command that cannot be sent", async () => {
        const { posts, writtenBy } = await watched();
        const circle = {};
        circle.self = circle;
        const write = async () => expect((await rejection(posts.insertOne({ circle }))).name).to.equal('BSONError');
        expect(await writtenBy(write)).to.deep.equal([]);
      });
    });

    it('shows the inspector why a query fell back, without its values', async () => {
      const { t, posts } = await watched({ t: testApp({ framework: FRAMEWORKS['Express 5'] }, { track: true }) });
      t.router.all('/inspect', t.inspector({ authorize: () => true }));
      t.get('/', t.cacheable(), () => posts.find({ $expr: { $eq: ['$title', 'secret'] } }).toArray());
      const api = await t.start();
      await api.get('/').expect([]);
      const { caches } = (await api.get('/inspect?view=summary')).body;
      expect(caches.find((cache) => cache.name === 'test').tracking.routes[0].fallbacks).to.deep.equal([
        { statement: 'find posts { filter: { $expr: { $eq: [?] } } }', reason: 'it uses $expr', count: 1 },
      ]);
    });

    it('refuses a client, and a driver that it does not know', async () => {
      const { t, client, driver } = await watched();
      expect(() => watchMongodb(t.manager, client)).to.throw("the module 'mongoose' or 'mongodb' itself");
      expect(() => watchMongodb(t.manager, { MongoClient: driver.MongoClient })).to.throw('version 6.5 to 7');
    });

    if (library === 'mongodb') {
      it('tracks a standalone server', async () => {
        const server = await startMongodb({ standalone: true });
        afterTest(server.stop);
        const { posts, survives, set } = await watched({ server, readPreference: 'secondaryPreferred' });
        const writes = [set(3, { title: 'New' }), set(1, { title: 'New' }), () => posts.insertOne({ author: 'ann' })];
        expect(await survives(() => posts.find({ author: 'ann' }).toArray(), ...writes)).to.deep.equal([
          true,
          false,
          false,
        ]);
      });
    }
  });
}
