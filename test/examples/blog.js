// The blog on any database, and what its users do.
import { hash } from 'node:crypto';
import { Agent } from 'node:http';
import { join } from 'node:path';
import { EVERY_PAGE, expressBlog, koaBlog } from '../../examples/blog/apps.js';
import { openMysql, openPostgres, openSqlite } from '../../examples/blog/database.js';
import { blogRoutes } from '../../examples/blog/routes.js';
import { temporaryFolder } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { exchange, listen } from '../support/client.js';
import { describeMysql, newMysqlDatabase, separateMysql2 } from '../support/mysql.js';
import { describePostgres, newDatabase, separatePg } from '../support/postgres.js';
import { testCache } from '../support/stores.js';

export const AUTHORS = ['a0', 'a1', 'a2', 'a3'];

/** Each makes a database, and gives the function that connects to it. */
export const DATABASES = {
  SQLite: {
    describe: (...args) => describe(...args),
    async create() {
      const file = join(temporaryFolder(), 'blog.db');
      return (manager) => openSqlite(file, manager);
    },
  },
  MariaDB: {
    describe: describeMysql('MariaDB'),
    newUrl: async () => (await newMysqlDatabase([])).url,
    async create() {
      const { url } = await newMysqlDatabase([]);
      return (manager) => openMysql(url, manager, separateMysql2());
    },
  },
  PostgreSQL: {
    describe: describePostgres,
    newUrl: async () => (await newDatabase()).url,
    async create() {
      const { url } = await newDatabase();
      return (manager) => openPostgres(url, manager, separatePg());
    },
  },
};

/** Each author's token is their name. */
export async function addAuthors(db) {
  for (const name of AUTHORS) {
    await db.write(
      ["INSERT INTO authors VALUES ($1, '', ':')", name],
      ['INSERT INTO sessions VALUES ($1, $2)', hash('sha256', name), name],
    );
  }
}

/** `cacheable` is for every page at once, and `declare` may give the routes declarations of their own. */
export async function startBlog(connect, { koa, cacheable, declare = (routes) => routes, ...options }) {
  const t = testCache(options);
  const db = await connect(options.track ? t.manager : undefined);
  afterTest(() => db.close());
  const server = await listen(
    (koa ? koaBlog : expressBlog)({ db, cache: t.cache, routes: declare(blogRoutes(db), t, db), cacheable }),
  );
  const agent = new Agent({ keepAlive: true });
  afterTest(() => agent.destroy());
  async function send(line, user, body, headers) {
    const [method, path] = line.split(' ');
    const signed = user && { authorization: `Bearer ${user}` };
    const response = await exchange(server, path, {
      method,
      agent,
      body,
      headers: { host: 'blog.test', ...signed, ...headers },
    });
    return { status: response.status, text: response.text, isHit: /; hit/.test(response.headers['cache-status']) };
  }
  return { ...t, db, send };
}

export const TRACKED = { track: true, cacheable: EVERY_PAGE };

const pick = (next, list) => list[next(list.length)];
const slugOf = (next) => `s${next(5)}`;

export function randomRead(next) {
  const paths = [
    '/articles',
    `/articles?tag=t${next(3)}`,
    '/tags',
    '/feed',
    `/authors/${pick(next, AUTHORS)}`,
    `/articles/${slugOf(next)}`,
    `/articles/${slugOf(next)}/comments`,
  ];
  return [`GET ${pick(next, paths)}`, pick(next, [undefined, undefined, 'a0', 'a1'])];
}

export function randomWrite(next) {
  const body = {
    slug: slugOf(next),
    title: `t${next(1000)}`,
    body: `b${next(1000)}`,
    bio: `b${next(1000)}`,
    tags: [`t${next(3)}`],
  };
  const [article, other] = [`/articles/${slugOf(next)}`, pick(next, AUTHORS)];
  const lines = [
    'POST /articles',
    'POST /articles',
    `PUT ${article}`,
    `PUT ${article}`,
    `DELETE ${article}`,
    `POST ${article}/comments`,
    'PUT /me',
    `PUT /follows/${other}`,
    `DELETE /follows/${other}`,
  ];
  return [pick(next, lines), pick(next, AUTHORS.slice(0, 2)), body];
}

/** The slugs whose articles decide the status of a write, or are changed by it. */
export function slugsOf([line, , body]) {
  const [, method, slug] = /^(\w+) \/articles(?:\/(\w+))?/.exec(line) ?? [];
  if (!method) return [];
  if (!slug) return [body.slug];
  return method === 'PUT' ? [slug, body.slug] : [slug];
}

/** The status that a random write must get. It applies the write to `owners`, a Map of each slug to its author. */
export function expectedStatus(owners, [line, user, body]) {
  const [, method, slug, comments] = /^(\w+) \/articles(?:\/(\w+))?(\/comments)?/.exec(line) ?? [];
  if (!method) return 204;
  if (comments) return owners.has(slug) ? 201 : 409;
  if (slug && !owners.has(slug)) return 404;
  if (slug && owners.get(slug) !== user) return 403;
  if (method !== 'DELETE' && body.slug !== slug && owners.has(body.slug)) return 409;
  owners.delete(slug);
  if (method !== 'DELETE') owners.set(body.slug, user);
  return method === 'POST' ? 201 : 204;
}
