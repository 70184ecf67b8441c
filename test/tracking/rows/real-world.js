// A RealWorld-like application, written in the usual way of each ORM.
import { importIntegration } from '../../integration/index.js';
import { afterTest } from '../../support/clean-up.js';
import { openKnex, openPrisma } from '../../support/data-layers.js';
import { poolOn } from '../../support/postgres.js';

export const [MEMBERS, ARTICLES] = [20, 60];
const PAGE = 10;

export const SCHEMA = `
  CREATE TABLE members (id serial PRIMARY KEY, username text NOT NULL UNIQUE, bio text, updated_at timestamptz);
  CREATE TABLE articles (id serial PRIMARY KEY, slug text NOT NULL UNIQUE, title text NOT NULL, body text NOT NULL,
    author_id int NOT NULL REFERENCES members ON DELETE CASCADE, updated_at timestamptz);
  CREATE TABLE comments (id serial PRIMARY KEY, body text NOT NULL, article_id int NOT NULL REFERENCES articles ON DELETE CASCADE,
    author_id int NOT NULL REFERENCES members ON DELETE CASCADE);
  CREATE TABLE favorites (article_id int REFERENCES articles ON DELETE CASCADE, member_id int REFERENCES members ON DELETE CASCADE,
    PRIMARY KEY (article_id, member_id));
  CREATE TABLE tags (article_id int REFERENCES articles ON DELETE CASCADE, name text, PRIMARY KEY (article_id, name));
  INSERT INTO members (username, bio) SELECT 'm' || n, 'A bio' FROM generate_series(1, ${MEMBERS}) n;
  INSERT INTO articles (slug, title, body, author_id) SELECT 's' || n, 'Title', 'Text', 1 + n % ${MEMBERS} FROM generate_series(1, ${ARTICLES}) n;
  INSERT INTO comments (body, article_id, author_id) SELECT 'Comment', 1 + n % ${ARTICLES}, 1 + n % 17 FROM generate_series(1, 200) n;
  INSERT INTO tags SELECT 1 + n / 2, 't' || n % 7 FROM generate_series(0, ${2 * ARTICLES - 1}) n;
  ANALYZE`;

export const TRIGGERS = `
  CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.updated_at = now(); RETURN NEW; END $$;
  CREATE TRIGGER touch BEFORE UPDATE ON members FOR EACH ROW EXECUTE FUNCTION touch();
  CREATE TRIGGER touch BEFORE UPDATE ON articles FOR EACH ROW EXECUTE FUNCTION touch()`;

/** Each has the reads `article`, `comments`, `list`, `profile` and `tags`, and the writes after them. */
export const APPLICATIONS = {
  async knex(url) {
    const knex = await openKnex(url, 2);
    const favorites = knex('favorites').count().where('article_id', knex.ref('a.id')).as('favorites');
    const articles = () =>
      knex('articles as a')
        .leftJoin('members as m', 'm.id', 'a.author_id')
        .select('a.*', 'm.username', 'm.bio', favorites);
    const tagsOf = (rows) =>
      knex('tags')
        .whereIn(
          'article_id',
          rows.map(({ id }) => id),
        )
        .orderBy(['article_id', 'name']);
    const withTags = async (rows) => [rows, await tagsOf(rows)];
    return {
      article: (slug) => articles().where({ slug }).then(withTags),
      comments: (id) =>
        knex('comments as c')
          .leftJoin('members as m', 'm.id', 'c.author_id')
          .where({ article_id: id })
          .select('c.*', 'm.username', 'm.bio')
          .orderBy('c.id'),
      list: async (page) => [
        await articles()
          .orderBy('a.id', 'desc')
          .limit(PAGE)
          .offset(page * PAGE)
          .then(withTags),
        await knex('articles').count(),
      ],
      profile: (username) => knex('members').where({ username }).first(),
      tags: () => knex('tags').distinct('name').orderBy('name'),
      comment: (comment) => knex('comments').insert(comment).returning('*'),
      favorite: (favorite) => knex('favorites').insert(favorite),
      editArticle: (id, title) => knex('articles').where({ id }).update({ title }),
      editBio: (id, bio) => knex('members').where({ id }).update({ bio }),
      publish: (article) =>
        knex.transaction(async (trx) => {
          const [{ id }] = await trx('articles').insert(article).returning('id');
          await trx('tags').insert({ article_id: id, name: 't1' });
        }),
    };
  },

  async Sequelize(url) {
    const { Sequelize, TEXT, INTEGER, DATE } = await importIntegration('sequelize');
    const sequelize = new Sequelize(url, { logging: false, define: { timestamps: false } });
    afterTest(() => sequelize.close());
    const key = (type) => ({ type, primaryKey: true });
    const Member = sequelize.define('member', { username: TEXT, bio: TEXT, updated_at: DATE });
    const Article = sequelize.define('article', { slug: TEXT, title: TEXT, body: TEXT, updated_at: DATE });
    const Comment = sequelize.define('comment', { body: TEXT, article_id: INTEGER });
    const Favorite = sequelize.define('favorite', { article_id: key(INTEGER), member_id: key(INTEGER) });
    const Tag = sequelize.define('tag', { article_id: key(INTEGER), name: key(TEXT) });
    for (const model of [Article, Comment]) model.belongsTo(Member, { as: 'author', foreignKey: 'author_id' });
    for (const model of [Favorite, Tag]) Article.hasMany(model, { foreignKey: 'article_id' });
    const include = ['author', Favorite, Tag];
    return {
      article: (slug) => Article.findOne({ where: { slug }, include }),
      comments: (id) => Comment.findAll({ where: { article_id: id }, include: 'author', order: ['id'] }),
      list: async (page) => [
        await Article.findAll({ include, order: [['id', 'DESC']], limit: PAGE, offset: page * PAGE }),
        await Article.count(),
      ],
      profile: (username) => Member.findOne({ where: { username } }),
      tags: () => Tag.findAll({ attributes: ['name'], group: 'name', order: ['name'] }),
      comment: (comment) => Comment.create(comment),
      favorite: (favorite) => Favorite.create(favorite),
      editArticle: async (id, title) => (await Article.findByPk(id)).update({ title }),
      editBio: (id, bio) => Member.update({ bio }, { where: { id } }),
      publish: (article) =>
        sequelize.transaction((transaction) =>
          Article.create({ ...article, tags: [{ name: 't1' }] }, { include: Tag, transaction }),
        ),
    };
  },

  async TypeORM(url) {
    const { DataSource, EntitySchema } = await importIntegration('typeorm');
    const [int, text, updated_at] = [{ type: 'int' }, { type: 'text' }, { type: 'timestamptz', nullable: true }];
    const [id, key] = [{ ...int, primary: true, generated: true }, (column) => ({ ...column, primary: true })];
    const one = (target, name) => ({ type: 'many-to-one', target, joinColumn: { name } });
    const many = (target) => ({ type: 'one-to-many', target, inverseSide: 'article' });
    const [author, article] = [one('members', 'author_id'), one('articles', 'article_id')];
    const entities = Object.entries({
      members: [{ id, username: text, bio: text, updated_at }],
      articles: [
        { id, slug: text, title: text, body: text, author_id: int, updated_at },
        { author, favorites: many('favorites'), tags: many('tags') },
      ],
      comments: [{ id, body: text, article_id: int, author_id: int }, { author }],
      favorites: [{ article_id: key(int), member_id: key(int) }, { article }],
      tags: [{ article_id: key(int), name: key(text) }, { article }],
    }).map(([name, [columns, relations]]) => new EntitySchema({ name, columns, relations }));
    const source = await new DataSource({ type: 'postgres', url, entities }).initialize();
    afterTest(() => source.destroy());
    const { manager } = source;
    const relations = { author: true, favorites: true, tags: true };
    return {
      article: (slug) => manager.findOne('articles', { where: { slug }, relations }),
      comments: (article_id) =>
        manager.find('comments', { where: { article_id }, relations: { author: true }, order: { id: 'ASC' } }),
      list: async (page) => [
        await manager.find('articles', { relations, order: { id: 'DESC' }, take: PAGE, skip: page * PAGE }),
        await manager.count('articles'),
      ],
      profile: (username) => manager.findOneBy('members', { username }),
      tags: () => manager.createQueryBuilder('tags', 't').select('t.name').distinct().orderBy('t.name').getRawMany(),
      comment: (comment) => manager.save('comments', comment),
      favorite: (favorite) => manager.save('favorites', favorite),
      editArticle: (id, title) => manager.save('articles', { id, title }),
      editBio: (id, bio) => manager.update('members', id, { bio }),
      publish: (draft) =>
        source.transaction(async (tx) =>
          tx.save('tags', { article_id: (await tx.save('articles', draft)).id, name: 't1' }),
        ),
    };
  },

  async Drizzle(url) {
    const [{ drizzle }, { integer, pgTable, serial, text, timestamp }, { eq, desc, relations }] = await Promise.all(
      ['/node-postgres', '/pg-core', ''].map((path) => importIntegration(`drizzle-orm${path}`)),
    );
    const members = pgTable('members', {
      id: serial().primaryKey(),
      username: text(),
      bio: text(),
      updated_at: timestamp(),
    });
    const articles = pgTable('articles', {
      id: serial().primaryKey(),
      slug: text(),
      title: text(),
      body: text(),
      author_id: integer(),
      updated_at: timestamp(),
    });
    const comments = pgTable('comments', {
      id: serial().primaryKey(),
      body: text(),
      article_id: integer(),
      author_id: integer(),
    });
    const favorites = pgTable('favorites', { article_id: integer(), member_id: integer() });
    const tags = pgTable('tags', { article_id: integer(), name: text() });
    const author = (one, table) => one(members, { fields: [table.author_id], references: [members.id] });
    const ofArticle = (table) =>
      relations(table, ({ one }) => ({
        article: one(articles, { fields: [table.article_id], references: [articles.id] }),
      }));
    const schema = {
      ...{ members, articles, comments, favorites, tags },
      ofArticles: relations(articles, ({ one, many }) => ({
        author: author(one, articles),
        favorites: many(favorites),
        tags: many(tags),
      })),
      ofComments: relations(comments, ({ one }) => ({ author: author(one, comments) })),
      ofFavorites: ofArticle(favorites),
      ofTags: ofArticle(tags),
    };
    const db = drizzle(poolOn(url), { schema });
    const all = { author: true, favorites: true, tags: true };
    return {
      article: (slug) => db.query.articles.findFirst({ where: eq(articles.slug, slug), with: all }),
      comments: (id) =>
        db.query.comments.findMany({
          where: eq(comments.article_id, id),
          with: { author: true },
          orderBy: comments.id,
        }),
      list: async (page) => [
        await db.query.articles.findMany({ with: all, orderBy: desc(articles.id), limit: PAGE, offset: page * PAGE }),
        await db.$count(articles),
      ],
      profile: (username) => db.select().from(members).where(eq(members.username, username)),
      tags: () => db.selectDistinct({ name: tags.name }).from(tags).orderBy(tags.name),
      comment: (comment) => db.insert(comments).values(comment).returning(),
      favorite: (favorite) => db.insert(favorites).values(favorite),
      editArticle: (id, title) => db.update(articles).set({ title }).where(eq(articles.id, id)).returning(),
      editBio: (id, bio) => db.update(members).set({ bio }).where(eq(members.id, id)),
      publish: (article) =>
        db.transaction(async (tx) => {
          const [{ id }] = await tx.insert(articles).values(article).returning();
          await tx.insert(tags).values({ article_id: id, name: 't1' });
        }),
    };
  },

  async Prisma(url) {
    const { prisma } = await openPrisma(url, 2);
    const include = { author: true, tags: true, _count: { select: { favorites: true } } };
    return {
      article: (slug) => prisma.articles.findUnique({ where: { slug }, include }),
      comments: (article_id) =>
        prisma.comments.findMany({ where: { article_id }, include: { author: true }, orderBy: { id: 'asc' } }),
      list: async (page) => [
        await prisma.articles.findMany({ include, orderBy: { id: 'desc' }, take: PAGE, skip: page * PAGE }),
        await prisma.articles.count(),
      ],
      profile: (username) => prisma.members.findUnique({ where: { username } }),
      tags: () => prisma.tags.groupBy({ by: 'name', orderBy: { name: 'asc' } }),
      comment: (data) => prisma.comments.create({ data }),
      favorite: (data) => prisma.favorites.create({ data }),
      editArticle: (id, title) => prisma.articles.update({ where: { id }, data: { title } }),
      editBio: (id, bio) => prisma.members.update({ where: { id }, data: { bio } }),
      publish: (article) => prisma.articles.create({ data: { ...article, tags: { create: { name: 't1' } } } }),
    };
  },
};
