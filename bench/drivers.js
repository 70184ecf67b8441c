// What each watcher costs a query, and how many reads of a small blog it keeps cached.
import mysql2 from 'mysql2';
import { createCacheManager } from '../dist/esm/lib/index.js';
import { watchMongodb } from '../dist/esm/lib/tracking/mongodb/index.js';
import { watchMysql } from '../dist/esm/lib/tracking/mysql/index.js';
import { watchPostgresJs } from '../dist/esm/lib/tracking/postgres-js/index.js';
import { INSTALL_MARIADB, MYSQL_SERVERS, startMysql } from '../scripts/mysql.js';
import { INSTALL_POSTGRES, postgresFolder, startPostgres } from '../scripts/processes.js';
import { findServer, INSTALL_MONGODB, startMongodb } from '../scripts/servers.js';
import { random } from '../test/chaos/random.js';
import { importIntegration } from '../test/integration/index.js';
import { ratios, row } from './rows.js';

const [AUTHORS, POSTS, COMMENTS] = [20, 200, 2000];
const [REQUESTS, WRITE_SHARE] = [20_000, 0.01];

const list = (length, make) => Array.from({ length }, (_, id) => make(id));
const TABLES = {
  authors: list(AUTHORS, (id) => ({ id, name: `Author ${id}` })),
  posts: list(POSTS, (id) => ({ id, author: id % AUTHORS, title: `Title ${id}` })),
  comments: list(COMMENTS, (id) => ({ id, post: id % POSTS, body: 'A comment' })),
};

/** The blog on any SQL database. `query(text, values)` takes `?` for a parameter. */
async function sqlBlog(query) {
  const insert = (table, fields) =>
    query(
      `INSERT INTO ${table} (${Object.keys(fields)}) VALUES (${Object.keys(fields).fill('?')})`,
      Object.values(fields),
    );
  for (const [table, rows] of Object.entries(TABLES)) {
    const columns = Object.entries(rows[0]).map(
      ([name, value]) => `${name} ${typeof value === 'number' ? 'integer' : 'text'}`,
    );
    await query(`CREATE TABLE ${table} (${columns}, PRIMARY KEY (id))`, []);
    for (const fields of rows) await insert(table, fields);
  }
  await query('CREATE INDEX posts_author ON posts (author)', []);
  await query('CREATE INDEX comments_post ON comments (post)', []);
  return {
    insert,
    find: (table, column, value) => query(`SELECT * FROM ${table} WHERE ${column} = ? ORDER BY id`, [value]),
    latest: (table, count) => query(`SELECT * FROM ${table} ORDER BY id DESC LIMIT ${count}`, []),
    update: (table, id, column, value) => query(`UPDATE ${table} SET ${column} = ? WHERE id = ?`, [value, id]),
  };
}

async function mongodbBlog(db) {
  const toDocument = ({ id, ...fields }) => ({ _id: id, ...fields });
  for (const [name, rows] of Object.entries(TABLES)) await db.collection(name).insertMany(rows.map(toDocument));
  await db.collection('posts').createIndex({ author: 1 });
  await db.collection('comments').createIndex({ post: 1 });
  const find = (name, filter, options) => db.collection(name).find(filter, options).toArray();
  return {
    insert: (name, fields) => db.collection(name).insertOne(toDocument(fields)),
    find: (name, field, value) => find(name, { [field === 'id' ? '_id' : field]: value }, { sort: { _id: 1 } }),
    latest: (name, limit) => find(name, {}, { sort: { _id: -1 }, limit }),
    update: (name, _id, field, value) => db.collection(name).updateOne({ _id }, { $set: { [field]: value } }),
  };
}

/** `open(url)` fills the database, and gives the blog's queries, `watch(manager, options)` and `close()`. */
const DRIVERS = [
  {
    name: 'postgres.js',
    missing: !postgresFolder && `initdb was not found. ${INSTALL_POSTGRES}`,
    start: startPostgres,
    database: 'postgres',
    async open(url) {
      const sql = (await importIntegration('postgres')).default(url);
      // The driver remembers a statement by the identity of its template.
      const templates = new Map();
      const templateOf = (text) =>
        templates.get(text) ?? templates.set(text, Object.assign(text.split('?'), { raw: [] })).get(text);
      return {
        ...(await sqlBlog((text, values) => sql(templateOf(text), ...values))),
        watch: (manager, options) => watchPostgresJs(manager, sql, options),
        close: () => sql.end(),
      };
    },
  },
  {
    name: 'MariaDB',
    missing: !MYSQL_SERVERS.MariaDB && `mariadbd was not found. ${INSTALL_MARIADB}`,
    start: () => startMysql('MariaDB'),
    database: '',
    async open(url) {
      const creator = mysql2.createConnection(url).promise();
      await creator.query('CREATE DATABASE blog').finally(() => creator.end());
      const pool = mysql2.createPool(`${url}blog`).promise();
      return {
        ...(await sqlBlog(async (text, values) => (await pool.query(text, values))[0])),
        watch: (manager, options) => watchMysql(manager, mysql2, options),
        close: () => pool.end(),
      };
    },
  },
  {
    name: 'MongoDB',
    missing: !findServer('mongod') && `mongod was not found. ${INSTALL_MONGODB}`,
    start: startMongodb,
    database: 'blog',
    async open(url) {
      const mongodb = await importIntegration('mongodb');
      const client = new mongodb.MongoClient(url);
      return {
        ...(await mongodbBlog(client.db())),
        watch: (manager, options) => watchMongodb(manager, mongodb, options),
        close: () => client.close(),
      };
    },
  },
];

async function queryRate(blog) {
  await blog.find('posts', 'id', 1);
  const started = performance.now();
  let count = 0;
  for (; performance.now() - started < 400; count++) await blog.find('posts', 'id', 1);
  return count;
}

async function measureWatcher(name, blog, rounds) {
  const [bare, watched] = [[], []];
  for (let round = -2; round < 2 * rounds; round++) {
    bare.push(await queryRate(blog));
    const watcher = blog.watch(createCacheManager());
    watched.push(await queryRate(blog).finally(watcher.close));
  }
  return row(`A query through the watcher of ${name}, to a bare one`, ratios(watched, bare).slice(2), {
    atLeast: 0.85,
  });
}

/** One client that mostly reads. The first posts are the most popular. `firstId` is for the rows that it adds. */
async function hitRatio(blog, precision, firstId) {
  const [manager, next] = [createCacheManager({ track: true }), random(1)];
  const [cache, watcher] = [manager.cache('blog'), blog.watch(manager, { precision })];
  const [post, author] = [() => next(1 + next(POSTS)), () => next(AUTHORS)];
  const article = async (id) => {
    const [found] = await blog.find('posts', 'id', id);
    return [found, ...(await blog.find('authors', 'id', found.author)), ...(await blog.find('comments', 'post', id))];
  };
  const pages = [
    ...list(3, () => ['article', post, article]),
    ['author', author, (id) => blog.find('posts', 'author', id)],
    ['home', () => 0, () => blog.latest('posts', 10)],
  ];
  const writes = [
    ...list(3, () => (id) => blog.insert('comments', { id, post: post(), body: 'New' })),
    (id) => blog.insert('posts', { id, author: author(), title: 'New' }),
    (id) => blog.update('posts', post(), 'title', `Title ${id}`),
    (id) => blog.update('authors', author(), 'name', `Author ${id}`),
  ];
  let [reads, misses] = [0, 0];
  for (let request = 0; request < REQUESTS; request++) {
    if (next(1 / WRITE_SHARE) === 0) await writes[next(writes.length)](firstId + request);
    else {
      const [page, pickId, load] = pages[next(pages.length)];
      const id = pickId();
      reads++;
      await cache.getOrLoad(`${page} ${id}`, async () => (misses++, JSON.stringify(await load(id))));
    }
  }
  await watcher.close();
  await manager.close();
  return 1 - misses / reads;
}

export async function measureDrivers({ rounds }) {
  const rows = [];
  for (const { name, missing, start, database, open } of DRIVERS) {
    if (missing) {
      console.error(`The rows of ${name} are skipped: ${missing}`);
      continue;
    }
    const server = await start();
    const blog = await open(server.urlOf(database));
    rows.push(await measureWatcher(name, blog, rounds));
    for (const [index, precision] of ['rows', 'tables'].entries()) {
      const what = `Hit ratio of a blog on ${name} with ${WRITE_SHARE * 100}% writes, precision '${precision}'`;
      rows.push(row(what, [await hitRatio(blog, precision, (index + 1) * REQUESTS)], { peer: precision === 'tables' }));
    }
    await blog.close();
    await server.stop();
  }
  return rows;
}
