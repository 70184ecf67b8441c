import { watchMongodb } from 'keepfresh/mongodb';
import { afterTest } from '../../support/clean-up.js';
import { clientOn, describeMongodb, DRIVERS, libraryOf, MONGOOSES, newMongoDatabase } from '../../support/mongodb.js';
import { FIXTURE, POOL_SIZE } from '../blog-queries.js';

/** The driver's collections and Mongoose's models differ only in how `all` gets a list and `add` inserts. */
function queriesOn({ posts, authors, all, add }, session) {
  const titles = async (filter, options) =>
    (await all(posts, filter, { ...options, session })).map(({ title }) => title);
  const set = async (collection, _id, $set) => void (await collection.updateOne({ _id }, { $set }, { session }));
  const byId = async (collection, _id) => (await all(collection, { _id }, { session }))[0];
  const withAuthor = { $lookup: { from: 'authors', localField: 'author', foreignField: '_id', as: 'by' } };
  return {
    titleOf: async (id) => (await byId(posts, id))?.title ?? null,
    nameOf: async (id) => (await byId(authors, id))?.name ?? null,
    titlesBy: (author) => titles({ author }, { sort: { _id: 1 } }),
    latestTitles: (skip) => titles({}, { sort: { _id: -1 }, limit: 2, skip }),
    countBy: async (author) => posts.countDocuments({ author }, { session }),
    async authorOf(_id) {
      for await (const { by } of posts.aggregate([{ $match: { _id } }, withAuthor], { session }))
        return by[0]?.name ?? null;
      return null;
    },
    invalidRead: () => titles({}, { hint: 'typo' }),
    addPost: async (_id, author, title) => void (await add(posts, { _id, author, title }, { session })),
    retitle: (id, title) => set(posts, id, { title }),
    retitleAllBy: async (author, title) => void (await posts.updateMany({ author }, { $set: { title } }, { session })),
    movePost: (id, author) => set(posts, id, { author }),
    removePost: async (_id) => void (await posts.deleteOne({ _id }, { session })),
    rename: (id, name) => set(authors, id, { name }),
  };
}

async function openDriver(driver, url) {
  const client = await clientOn(url, { maxPoolSize: POOL_SIZE }, driver);
  return {
    client,
    posts: client.db().collection('posts'),
    authors: client.db().collection('authors'),
    all: (collection, filter, options) => collection.find(filter, options).toArray(),
    add: (collection, document, options) => collection.insertOne(document, options),
  };
}

async function openMongoose(mongoose, url) {
  const connection = await mongoose.createConnection(url, { maxPoolSize: POOL_SIZE }).asPromise();
  afterTest(() => connection.destroy());
  const posts = connection.model('Post', new mongoose.Schema({ _id: Number, author: Number, title: String }));
  const authors = connection.model('Author', new mongoose.Schema({ _id: Number, name: String }));
  await Promise.all([posts.init(), authors.init()]);
  return {
    client: connection.getClient(),
    posts,
    authors,
    all: (model, filter, options) => model.find(filter, null, options),
    add: (model, document, options) => model.create([document], options),
  };
}

const adapter = (connect) => (name, library) => ({
  name: `MongoDB, ${name}`,
  describe: describeMongodb,
  async create() {
    const { url, unwatched } = await newMongoDatabase();
    for (const [collection, rows] of Object.entries(FIXTURE))
      await unwatched.collection(collection).insertMany(rows.map(({ id, ...fields }) => ({ _id: id, ...fields })));
    return async function open(instance) {
      const own = libraryOf(library, instance);
      const database = await connect(own, url);
      const { client } = database;
      return {
        ...queriesOn(database),
        watch: (manager, options) => watchMongodb(manager, own, options),
        transaction: (work) =>
          client.withSession((session) => session.withTransaction(() => work(queriesOn(database, session)))),
      };
    };
  },
});

export default [
  ...Object.entries(DRIVERS).map((entry) => adapter(openDriver)(...entry)),
  ...Object.entries(MONGOOSES).map((entry) => adapter(openMongoose)(...entry)),
];
