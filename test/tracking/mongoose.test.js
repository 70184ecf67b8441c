import { expect } from 'chai';
import DataLoader from 'dataloader';
import { watchMongodb } from 'keepfresh/mongodb';
import { afterTest } from '../support/clean-up.js';
import { describeMongodb, libraryOf, MONGOOSES, newMongoDatabase } from '../support/mongodb.js';
import { testCache } from '../support/stores.js';
import { closeAfterTest } from './databases.js';
import { probeOn } from './probe.js';

for (const [name, library] of Object.entries(MONGOOSES)) {
  describeMongodb(`tracking on ${name}`, () => {
    /** The models exist, and the connection is not open yet. */
    async function unconnected(schemaOptions) {
      const [mongoose, t, { url, unwatched }] = [
        libraryOf(library),
        testCache({ track: true }),
        await newMongoDatabase(),
      ];
      await unwatched.collection('authors').insertMany([1, 2].map((_id) => ({ _id, name: `Author ${_id}` })));
      await unwatched.collection('posts').insertMany([1, 2].map((_id) => ({ _id, author: _id, title: `Post ${_id}` })));
      const connection = mongoose.createConnection();
      afterTest(() => connection.destroy());
      closeAfterTest(watchMongodb(t.manager, mongoose));
      const model = (title, fields) =>
        connection.model(title, new mongoose.Schema({ _id: Number, ...fields }, schemaOptions));
      const Author = model('Author', { name: String });
      const Post = model('Post', { title: { type: String, index: true }, author: { type: Number, ref: 'Author' } });
      const connect = () => connection.openUri(url).then(() => Promise.all([Author.init(), Post.init()]));
      return { t, cache: t.cache, connection, Author, Post, connect, ...probeOn(t, ['authors', 'posts']) };
    }

    async function connected() {
      const parts = await unconnected();
      await parts.connect();
      return parts;
    }

    it('does not store a load whose query was buffered before the connection opened', async () => {
      const { cache, Post, connect } = await unconnected();
      const reads = {
        find: () => Post.findById(1).lean(),
        cursor: () => Post.find().lean().cursor().next(),
        aggregate: () =>
          Post.aggregate([{ $match: {} }])
            .cursor()
            .next(),
      };
      const loadAll = () => Promise.all(Object.entries(reads).map(([key, read]) => cache.getOrLoad(key, read)));
      const [buffered] = await Promise.all([loadAll(), new Promise(setImmediate).then(connect)]);
      expect(buffered.map(({ title }) => title)).to.deep.equal(['Post 1', 'Post 1', 'Post 1']);
      expect((await cache.getMany(Object.keys(reads))).size).to.equal(0);
      await loadAll();
      expect((await cache.getMany(Object.keys(reads))).size).to.equal(3);
      await Post.updateOne({ _id: 1 }, { title: 'New' });
      expect((await loadAll()).map(({ title }) => title)).to.deep.equal(['New', 'New', 'New']);
    });

    it('does not store the fallback of a query that Mongoose fails for want of a connection', async () => {
      for (const options of [{ bufferTimeoutMS: 1 }, { bufferCommands: false }]) {
        const { cache, Post } = await unconnected({ ...options, autoCreate: false, autoIndex: false });
        expect(await cache.getOrLoad('page', () => Post.findById(1).catch(() => 'fallback'))).to.equal('fallback');
        expect(await cache.has('page')).to.equal(false);
      }
    });

    it('invalidates nothing when it creates collections and indexes at start-up', async () => {
      const { connect, writtenBy } = await unconnected();
      expect(await writtenBy(connect)).to.deep.equal([]);
    });

    it('depends on the documents that populate has fetched, and save() invalidates only its own', async () => {
      const { cache, Author, Post } = await connected();
      const load = (id) => cache.getOrLoad(id, () => Post.findById(id).populate('author').lean());
      await Promise.all([load(1), load(2)]);
      await (await Author.findById(1)).set({ name: 'New' }).save();
      expect([await cache.has(1), await cache.has(2)]).to.deep.equal([false, true]);
      expect((await load(1)).author.name).to.equal('New');
    });

    it('gives each load of a DataLoader batch the queries behind it, through hooks and populate', async () => {
      const { cache, Author, Post } = await connected();
      const loader = new DataLoader((ids) => Post.find({ _id: ids }).sort('_id').populate('author').lean().exec(), {
        cache: false,
      });
      const writes = [
        () => Post.updateOne({ _id: 2 }, { title: 'New' }),
        () => Author.updateOne({ _id: 2 }, { name: 'New' }),
      ];
      for (const write of writes) {
        await Promise.all([1, 2].map((id) => cache.getOrLoad(id, () => loader.load(id))));
        expect(await cache.has(2)).to.equal(true);
        await write();
        expect(await cache.has(2)).to.equal(false);
      }
    });

    it('invalidates at the commit of connection.transaction(), and for bulkWrite()', async () => {
      const { connection, Author, Post, writtenBy } = await connected();
      const commit = () => connection.transaction((session) => Post.deleteOne({ _id: 1 }, { session }));
      expect(await writtenBy(commit)).to.deep.equal(['posts']);
      const bulk = () =>
        Author.bulkWrite([{ insertOne: { document: { _id: 3 } } }, { deleteOne: { filter: { _id: 1 } } }]);
      expect(await writtenBy(bulk)).to.deep.equal(['authors']);
    });

    it('does not store a load whose update it did not wait for', async () => {
      const { cache, Post } = await connected();
      let write;
      await cache.getOrLoad('page', () => ((write = Post.updateOne({ _id: 1 }, { title: 'New' }).exec()), 'page'));
      expect(await cache.has('page')).to.equal(false);
      await write;
    });

    it('refuses a connection in place of the module', async () => {
      const { t, connection } = await connected();
      expect(() => watchMongodb(t.manager, connection)).to.throw("the module 'mongoose' or 'mongodb' itself");
    });
  });
}
