// The same few operations on authors and posts, through each data layer that runs on pg.
import { importIntegration } from '../integration/index.js';
import { afterTest } from './clean-up.js';
import { poolOn } from './postgres.js';

export const TABLES = `
  CREATE TABLE authors (id serial PRIMARY KEY, name text NOT NULL, email text, balance numeric NOT NULL DEFAULT 1.5);
  CREATE TABLE posts (id serial PRIMARY KEY, title text NOT NULL, author_id int NOT NULL REFERENCES authors ON DELETE CASCADE ON UPDATE CASCADE);
  CREATE TABLE others (id int);
  INSERT INTO authors (name, email) SELECT 'author ' || n, 'a@example.com' FROM generate_series(1, 20) n;
  INSERT INTO posts (title, author_id) SELECT 'post ' || n, n FROM generate_series(1, 20) n`;

export async function openPrisma(url, max) {
  const { PrismaClient, Prisma } = (await importIntegration('@prisma/client')).default;
  const { PrismaPg } = await importIntegration('@prisma/adapter-pg');
  const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: url, max }) });
  afterTest(() => prisma.$disconnect());
  return { prisma, Prisma };
}

export async function openKnex(url, max) {
  const log = { warn: () => undefined };
  const knex = (await importIntegration('knex')).default({ client: 'pg', connection: url, pool: { min: 0, max }, log });
  afterTest(() => knex.destroy());
  return knex;
}

export async function openSequelize(url, max) {
  const { Sequelize, TEXT } = await importIntegration('sequelize');
  const sequelize = new Sequelize(url, { logging: false, pool: { max }, define: { timestamps: false } });
  afterTest(() => sequelize.close());
  const [Author, Post] = [
    sequelize.define('author', { name: TEXT, email: TEXT }),
    sequelize.define('post', { title: TEXT }),
  ];
  Post.belongsTo(Author, { foreignKey: 'author_id' });
  return { sequelize, Author, Post };
}

export async function openTypeOrm(url, poolSize) {
  const { DataSource, EntitySchema } = await importIntegration('typeorm');
  class Author {}
  const id = { type: 'int', primary: true, generated: true };
  const columns = { id, name: { type: 'text' }, email: { type: 'text', nullable: true } };
  const author = { type: 'many-to-one', target: 'Author', joinColumn: { name: 'author_id' } };
  const entities = [
    new EntitySchema({ name: 'Author', target: Author, tableName: 'authors', columns }),
    new EntitySchema({
      name: 'Post',
      tableName: 'posts',
      columns: { id, title: { type: 'text' } },
      relations: { author },
    }),
  ];
  const source = await new DataSource({ type: 'postgres', url, poolSize, entities }).initialize();
  afterTest(() => source.destroy());
  return { source, Author, authors: source.getRepository(Author), posts: source.getRepository('Post') };
}

export async function openDrizzle(url, max) {
  const [{ drizzle }, { integer, pgTable, serial, text }, { eq }] = await Promise.all(
    ['/node-postgres', '/pg-core', ''].map((path) => importIntegration(`drizzle-orm${path}`)),
  );
  const authors = pgTable('authors', { id: serial().primaryKey(), name: text(), email: text() });
  const posts = pgTable('posts', { id: serial().primaryKey(), title: text(), author_id: integer() });
  return { db: drizzle(poolOn(url, { max })), authors, posts, eq };
}

export const LAYERS = {
  async pg(url, max) {
    const pool = poolOn(url, { max });
    return {
      author: (id) => pool.query('SELECT * FROM authors WHERE id = $1', [id]),
      post: (id) => pool.query('SELECT * FROM posts WHERE id = $1', [id]),
      joined: () => pool.query('SELECT * FROM posts p JOIN authors a ON a.id = p.author_id'),
      rename: () => pool.query("UPDATE authors SET name = 'new' WHERE id = $1", [1]),
      upsert: () =>
        pool.query("INSERT INTO posts VALUES (1, 'new', 1) ON CONFLICT (id) DO UPDATE SET title = excluded.title"),
      remove: () => pool.query('DELETE FROM authors WHERE id = 2'),
      transact: () => pool.query("BEGIN; INSERT INTO posts (title, author_id) VALUES ('new', 1); COMMIT"),
    };
  },

  async knex(url, max) {
    const knex = await openKnex(url, max);
    return {
      author: (id) => knex('authors').where({ id }).first(),
      post: (id) => knex('posts').where({ id }).first(),
      joined: () => knex('posts').join('authors', 'authors.id', 'posts.author_id'),
      rename: () => knex('authors').where({ id: 1 }).update({ name: 'new' }),
      upsert: () => knex('posts').insert({ id: 1, title: 'new', author_id: 1 }).onConflict('id').merge(),
      remove: () => knex('authors').where({ id: 2 }).delete(),
      transact: () => knex.transaction((trx) => trx('posts').insert({ title: 'new', author_id: 1 })),
    };
  },

  async Sequelize(url, max) {
    const { sequelize, Author, Post } = await openSequelize(url, max);
    return {
      author: (id) => Author.findByPk(id),
      post: (id) => Post.findByPk(id),
      joined: () => Post.findAndCountAll({ include: Author, limit: 5 }),
      rename: () => Author.update({ name: 'new' }, { where: { id: 1 } }),
      upsert: () => Post.upsert({ id: 1, title: 'new', author_id: 1 }),
      remove: () => Author.destroy({ where: { id: 2 } }),
      transact: () =>
        sequelize.transaction((transaction) => Post.create({ title: 'new', author_id: 1 }, { transaction })),
      findOrCreate: () => Author.findOrCreate({ where: { name: 'nobody yet' } }),
    };
  },

  async TypeORM(url, max) {
    const { source, authors, posts } = await openTypeOrm(url, max);
    return {
      author: (id) => authors.findOneBy({ id }),
      post: (id) => posts.findOneBy({ id }),
      joined: () => posts.findAndCount({ relations: { author: true }, take: 5 }),
      rename: () => authors.save({ id: 1, name: 'new' }),
      upsert: () => posts.upsert({ id: 1, title: 'new', author: { id: 1 } }, ['id']),
      remove: () => authors.delete(2),
      transact: () => source.transaction((manager) => manager.save('Post', { title: 'new', author: { id: 1 } })),
    };
  },

  async Drizzle(url, max) {
    const { db, authors, posts, eq } = await openDrizzle(url, max);
    const post = { title: 'new', author_id: 1 };
    return {
      author: (id) => db.select().from(authors).where(eq(authors.id, id)),
      post: (id) => db.select().from(posts).where(eq(posts.id, id)).prepare(`post_${id}`).execute(),
      joined: () => db.select().from(posts).leftJoin(authors, eq(authors.id, posts.author_id)),
      rename: () => db.update(authors).set({ name: 'new' }).where(eq(authors.id, 1)),
      upsert: () =>
        db
          .insert(posts)
          .values({ id: 1, ...post })
          .onConflictDoUpdate({ target: posts.id, set: post }),
      remove: () => db.delete(authors).where(eq(authors.id, 2)),
      transact: () => db.transaction((tx) => tx.insert(posts).values(post)),
    };
  },

  async Prisma(url, max) {
    const { prisma } = await openPrisma(url, max);
    const data = { title: 'new', author_id: 1 };
    return {
      author: (id) => prisma.authors.findUnique({ where: { id } }),
      post: (id) => prisma.posts.findUnique({ where: { id } }),
      joined: () => prisma.posts.findMany({ include: { author: true } }),
      rename: () => prisma.authors.update({ where: { id: 1 }, data: { name: 'new' } }),
      upsert: () => prisma.posts.upsert({ where: { id: 1 }, create: { id: 1, ...data }, update: data }),
      remove: () => prisma.authors.delete({ where: { id: 2 } }),
      transact: () => prisma.$transaction((tx) => tx.posts.create({ data })),
    };
  },
};
