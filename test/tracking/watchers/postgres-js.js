import { watchPostgresJs } from 'keepfresh/postgres-js';
import { importIntegration } from '../../integration/index.js';
import { POSTGRES_JS, postgresJsOn } from '../../support/postgres-js.js';
import { describePostgres, newDatabase } from '../../support/postgres.js';
import { POOL_SIZE, SQL_SET_UP, sqlQueries } from '../blog-queries.js';

const taggedOn = (sql) => sqlQueries((text, values) => sql(Object.assign(text.split('?'), { raw: [] }), ...values));

const plain = (sql) => ({ ...taggedOn(sql), transaction: (work) => sql.begin((own) => work(taggedOn(own))) });

async function underDrizzle(client) {
  const { drizzle } = await importIntegration('drizzle-orm/postgres-js');
  const { count, desc, eq, sql } = await importIntegration('drizzle-orm');
  const { integer, pgTable, text } = await importIntegration('drizzle-orm/pg-core');
  const authors = pgTable('authors', { id: integer(), name: text() });
  const posts = pgTable('posts', { id: integer(), author: integer(), title: text() });
  const titles = (rows) => rows.map(({ title }) => title);
  const write = (query) =>
    query.then(
      () => undefined,
      (error) => Promise.reject(error.cause),
    );
  const queriesOn = (db) => ({
    titleOf: async (id) => (await db.select().from(posts).where(eq(posts.id, id)))[0]?.title ?? null,
    nameOf: async (id) => (await db.select().from(authors).where(eq(authors.id, id)))[0]?.name ?? null,
    titlesBy: (author) => db.select().from(posts).where(eq(posts.author, author)).orderBy(posts.id).then(titles),
    latestTitles: (skip) => db.select().from(posts).orderBy(desc(posts.id)).limit(2).offset(skip).then(titles),
    countBy: async (author) => (await db.select({ n: count() }).from(posts).where(eq(posts.author, author)))[0].n,
    async authorOf(id) {
      const joined = db.select({ name: authors.name }).from(posts).innerJoin(authors, eq(authors.id, posts.author));
      return (await joined.where(eq(posts.id, id)))[0]?.name ?? null;
    },
    invalidRead: async () => db.execute(sql`SELECT typo FROM posts`),
    addPost: (id, author, title) => write(db.insert(posts).values({ id, author, title })),
    retitle: (id, title) => write(db.update(posts).set({ title }).where(eq(posts.id, id))),
    retitleAllBy: (author, title) => write(db.update(posts).set({ title }).where(eq(posts.author, author))),
    movePost: (id, author) => write(db.update(posts).set({ author }).where(eq(posts.id, id))),
    removePost: (id) => write(db.delete(posts).where(eq(posts.id, id))),
    rename: (id, name) => write(db.update(authors).set({ name }).where(eq(authors.id, id))),
  });
  const db = drizzle(client);
  return { ...queriesOn(db), transaction: (work) => db.transaction((own) => work(queriesOn(own))) };
}

const adapter = (name, library, queriesOn) => ({
  name,
  describe: describePostgres,
  async create() {
    const { url } = await newDatabase(SQL_SET_UP.join(';'));
    return async function open() {
      const sql = await postgresJsOn(library, url, { max: POOL_SIZE });
      return { ...(await queriesOn(sql)), watch: (manager, options) => watchPostgresJs(manager, sql, options) };
    };
  },
});

export default [
  ...Object.entries(POSTGRES_JS).map(([name, library]) => adapter(name, library, plain)),
  adapter('Drizzle on postgres.js 4', 'postgres', underDrizzle),
];
