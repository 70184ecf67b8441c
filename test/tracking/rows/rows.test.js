import { expect } from 'chai';
import { createCacheManager, memoryStore } from 'keepfresh';
import { watchPostgres } from 'keepfresh/postgres';
import { watchSqlite } from 'keepfresh/sqlite';
import { expectHit, expectMiss } from 'keepfresh/testing';
import pg from 'pg';
import { testApp } from '../../support/apps.js';
import { afterTest } from '../../support/clean-up.js';
import { FRAMEWORKS } from '../../support/frameworks.js';
import { times, until } from '../../support/order.js';
import { describePostgres, newDatabase, poolOn } from '../../support/postgres.js';
import { proxyTo } from '../../support/proxy.js';
import { testCache } from '../../support/stores.js';
import { closeAfterTest, SQLITE_DRIVERS } from '../databases.js';
import { DRIVERS, openForum } from './drivers.js';

const POST = 'SELECT id, title FROM posts WHERE id = $1';

/** Caches posts 1 to 4, and gives those that the writes leave. */
async function postsLeftBy({ read, run, isCached }, ...writes) {
  const ids = [1, 2, 3, 4];
  for (const id of ids) await read(POST, [id]);
  for (const write of writes) await (typeof write === 'string' ? run(write) : write());
  return (await Promise.all(ids.map(async (id) => ((await isCached(POST, [id])) ? id : [])))).flat();
}
const retitle = (id) => `UPDATE posts SET title = 'new' WHERE id = ${id}`;

for (const [name, driver] of Object.entries(DRIVERS)) {
  driver.describe(`rows on ${name}`, () => {
    it('invalidates only the entries that read a written row, or all of the table with precision: tables', async () => {
      expect(await postsLeftBy(await openForum(driver), retitle(2))).to.deep.equal([1, 3, 4]);
      expect(await postsLeftBy(await openForum(driver, { precision: 'tables' }), retitle(2))).to.deep.equal([]);
    });

    it('keeps an entry when a write cannot change it', async () => {
      const forum = await openForum(driver);
      const joined =
        'SELECT p.id, p.author_id, u.id AS uid, u.name FROM posts p LEFT JOIN users u ON u.id = p.author_id';
      for (const [sql, write, only = driver.dialect] of [
        ['SELECT title FROM posts', 'UPDATE posts SET score = 2'],
        ['SELECT title FROM posts', "UPDATE posts SET title = 'x' WHERE score = 9"],
        ['SELECT id FROM posts WHERE id = 9', 'INSERT INTO posts (id) VALUES (8)'],
        ['SELECT id FROM posts WHERE id = 1 OR id = 2', 'DELETE FROM posts WHERE id = 3'],
        [
          'SELECT c.body FROM posts p JOIN comments c ON c.post_id = p.id WHERE p.id = 1',
          "UPDATE comments SET body = 'x' WHERE post_id = 2",
        ],
        [`${joined} ORDER BY p.id LIMIT 2`, "UPDATE users SET name = 'x' WHERE id = 3"],
        ['SELECT id, title FROM posts ORDER BY id LIMIT 2', 'DELETE FROM posts WHERE id = 4'],
        ['SELECT id FROM posts WHERE id = 1', 'INSERT INTO posts (id) VALUES (4 + 5)'],
        [
          'SELECT p.title FROM posts p JOIN users u ON u.id = p.author_id',
          'INSERT INTO users (id) VALUES (9)',
          'postgres',
        ],
        ['SELECT DISTINCT p.id FROM posts p LEFT JOIN tags t ON t.post_id = p.id', 'DELETE FROM tags'],
        ['SELECT name FROM users WHERE id = 1', "UPDATE users SET name = 'x' WHERE id = 2"],
        ['SELECT title FROM posts WHERE id = 1', 'INSERT INTO posts SET id = 9', 'mysql'],
        [
          'SELECT title FROM posts WHERE id = 1',
          "INSERT INTO posts (id, title) VALUES (2, 'x') ON CONFLICT (id) DO UPDATE SET id = excluded.id, title = excluded.title",
          'postgres sqlite',
        ],
        ['SELECT tag FROM tags WHERE post_id = 1', 'DELETE FROM posts WHERE id = 2'],
        [
          'SELECT title FROM posts WHERE id = 1',
          "UPDATE posts SET title = 'x' WHERE score = 2 RETURNING id",
          'postgres sqlite',
        ],
      ]) {
        if (!only.includes(driver.dialect)) continue;
        await forum.reset();
        await forum.read(sql);
        await forum.run(write);
        expect(await forum.isCached(sql), `${sql} after ${write}`).to.equal(true);
      }
    });

    it('takes tables called program and stdin for tables', async () => {
      const { run, read, isCached } = await openForum(driver);
      for (const table of ['program', 'stdin']) await run(`CREATE TABLE ${table} (id integer PRIMARY KEY)`);
      const reads = ['SELECT id FROM program', 'SELECT id FROM stdin'];
      for (const sql of reads) await read(sql);
      await run('INSERT INTO program VALUES (1)');
      expect(await Promise.all(reads.map((sql) => isCached(sql)))).to.deep.equal([false, true]);
    });

    it('depends on the rows of each execution of one statement', async () => {
      const { cache, run } = await openForum(driver);
      const load = () => cache.getOrLoad('both', async () => [await run(POST, [1]), await run(POST, [2])]);
      const kept = [];
      for (const id of [1, 2, 3])
        kept.push(
          await load()
            .then(() => run(retitle(id)))
            .then(() => cache.has('both')),
        );
      expect(kept).to.deep.equal([false, false, true]);
    });

    it("invalidates a transaction's rows at its commit, with those that a savepoint has undone", async () => {
      const forum = await openForum(driver);
      expect(await postsLeftBy(forum, 'BEGIN', retitle(1), 'ROLLBACK')).to.deep.equal([1, 2, 3, 4]);
      const steps = ['BEGIN', retitle(1), 'SAVEPOINT s', retitle(2), 'ROLLBACK TO s', retitle(3), 'COMMIT'];
      expect(await postsLeftBy(forum, ...steps)).to.deep.equal([4]);
    });

    it('falls back to the table for a bulk write, and for a load of many rows', async () => {
      const forum = await openForum(driver);
      const { cache, run } = forum;
      const rows = (from, count) => `INSERT INTO posts (id) VALUES ${times(count, (index) => `(${from + index})`)}`;
      expect(await postsLeftBy(forum, rows(100, 150))).to.deep.equal([1, 2, 3, 4]);
      expect(
        await postsLeftBy(forum, 'BEGIN', ...times(4, (part) => rows(1000 + 200 * part, 150)), 'COMMIT'),
      ).to.deep.equal([]);
      expect(await postsLeftBy(forum, 'BEGIN', ...times(120, () => retitle(100)), retitle(1), 'COMMIT')).to.deep.equal(
        [],
      );
      for (const count of [200, 300]) {
        await cache.getOrLoad(count, async () => {
          for (let id = count; id > 0; id--) await run(POST, [id]);
          return true;
        });
      }
      await run(retitle(1000));
      expect([await cache.has(200), await cache.has(300)]).to.deep.equal([true, false]);
      await run(retitle(1));
      expect(await cache.has(200)).to.equal(false);
    });

    it('invalidates the rows of a table that manager.changed() names, and tells of each invalidation', async () => {
      const [forum, events] = [await openForum(driver), []];
      forum.manager.on('invalidate', (event) => events.push(event));
      expect(
        await postsLeftBy(forum, retitle(9), retitle(1), () => forum.manager.changed('table:posts')),
      ).to.deep.equal([]);
      expect(events).to.deep.equal([
        { source: 'database', dependencies: ['table:posts'] },
        { source: 'manager.changed()', dependencies: ['table:posts'] },
      ]);
    });

    it('keeps an entry through more row writes than the history remembers', async () => {
      const t = testCache({ track: true, store: memoryStore({ maxSize: '200kb' }) });
      const forum = await openForum(driver, { t });
      const churn = times(
        60,
        (part) => `INSERT INTO posts (id) VALUES ${times(100, (index) => `(${100 + 100 * part + index})`)}`,
      );
      expect(await postsLeftBy(forum, ...churn, retitle(1))).to.deep.equal([2, 3, 4]);
    });
  });
}

describe('row precision', () => {
  it('refuses any other precision', () => {
    const watch = () => watchSqlite(createCacheManager(), new SQLITE_DRIVERS.libsql(':memory:'), { precision: 'row' });
    expect(watch).to.throw(/precision of watchSqlite\(\).*'rows' or 'tables'/);
  });

  for (const [name, Database] of Object.entries(SQLITE_DRIVERS)) {
    it(`invalidates for a RETURNING whose rows are not fetched, on ${name}`, async () => {
      const [{ cache, manager }, db] = [testCache({ track: true }), new Database(':memory:')];
      db.exec('CREATE TABLE a (id INTEGER PRIMARY KEY, n int); INSERT INTO a VALUES (1, 1)');
      closeAfterTest(watchSqlite(manager, db));
      await cache.getOrLoad('a', () => db.prepare('SELECT n FROM a').all());
      db.prepare('UPDATE a SET n = 2 RETURNING id').run();
      expect(await cache.has('a')).to.equal(false);
    });

    it(`follows named parameters, and takes get() as a LIMIT, on ${name}`, async () => {
      const [{ cache, manager }, db] = [testCache({ track: true }), new Database(':memory:')];
      db.exec(`CREATE TABLE a (id INTEGER PRIMARY KEY, b_id int); CREATE TABLE b (id INTEGER PRIMARY KEY, name text);
        INSERT INTO a VALUES (1, 1), (2, 2); INSERT INTO b VALUES (1, 'm'), (2, 'n')`);
      closeAfterTest(watchSqlite(manager, db));
      const first = 'SELECT a.id, a.b_id, name FROM a LEFT JOIN b ON b.id = a.b_id ORDER BY name';
      await cache.getOrLoad('first', () => db.prepare(first).get().id);
      for (const id of [1, 2])
        await cache.getOrLoad(id, () => db.prepare('SELECT name FROM b WHERE id = :id').get({ id }).name);
      db.prepare('UPDATE b SET name = @name WHERE id = @id').run({ id: 2, name: 'a' });
      expect([...(await cache.getMany(['first', 1, 2])).keys()]).to.deep.equal([1]);
    });
  }
});

describePostgres('rows on PostgreSQL', () => {
  async function open() {
    const t = testCache({ track: true });
    const database = await newDatabase(
      'CREATE TABLE notes (id int PRIMARY KEY, n int); INSERT INTO notes VALUES (1, 1), (2, 2)',
    );
    closeAfterTest(watchPostgres(t.manager, pg));
    const pool = poolOn(database.url);
    const read = (id) =>
      t.cache.getOrLoad(id, async () => (await pool.query('SELECT n FROM notes WHERE id = ANY ($1)', [[id]])).rows);
    await Promise.all([read(1), read(2)]);
    return { ...t, ...database, pool, read };
  }

  for (const before of [[], ['BEGIN', 'DELETE FROM notes WHERE id = 1']]) {
    it(`invalidates for ${before[0] ? 'a COMMIT' : 'a write'} whose result is still on its way, when a later write responds`, async () => {
      const { url, admin, pool, read, cache } = await open();
      const slow = new pg.Client(url);
      await slow.connect();
      afterTest(() => slow.end());
      for (const sql of before) await slow.query(sql);
      slow.connection.stream.pause();
      const deleting = slow.query(before[0] ? 'COMMIT' : 'DELETE FROM notes WHERE id = 1');
      await until(async () => (await admin.query('SELECT FROM notes')).rowCount === 1);
      expect((await pool.query('DELETE FROM notes WHERE id = 1')).rowCount).to.equal(0);
      const after = [await read(1), await cache.has(2)];
      slow.connection.stream.resume();
      await deleting;
      expect(after).to.deep.equal([[], true]);
    });
  }

  it('stores the first response of an application that logs each request, though the catalog is not read yet', async () => {
    const t = testApp({ framework: FRAMEWORKS['Express 5'], family: 'express' }, { track: true });
    const pool = poolOn(
      (await newDatabase('CREATE TABLE log (id serial, path text); CREATE TABLE notes (id int)')).url,
    );
    closeAfterTest(watchPostgres(t.manager, pg));
    const log = (req, res, next) =>
      pool.query('INSERT INTO log (path) VALUES ($1) RETURNING id', [req.url]).then(() => next());
    t.get('/notes', log, t.cacheable(), async () => (await pool.query('SELECT id FROM notes')).rows);
    const api = await t.start();
    for (const check of [expectMiss, expectHit, expectHit]) await api.get('/notes').expect(check);
  });

  it('invalidates the whole table for a write whose outcome is unknown', async () => {
    const { url, port, cache } = await open();
    const proxy = await proxyTo(port);
    const client = new pg.Client(url.replace(port, proxy.port)).on('error', () => undefined);
    await client.connect();
    await client.query('UPDATE notes SET n = 0 WHERE id = 9');
    await cache.getOrLoad('catalog', async () => (await client.query('SELECT 1 FROM notes')).rowCount);
    proxy.stall();
    const writing = client.query('UPDATE notes SET n = 0 WHERE id = 1').catch(() => 'lost');
    proxy.cut();
    expect([await writing, await cache.has(1), await cache.has(2)]).to.deep.equal(['lost', false, false]);
  });

  it('takes the rows that a cursor has fetched as only a part of its result', async () => {
    const { pool, cache } = await open();
    const { default: Cursor } = await import('pg-cursor');
    const client = await pool.connect();
    afterTest(() => client.release());
    await cache.getOrLoad('all', async () => {
      const cursor = client.query(new Cursor('SELECT id, n FROM notes ORDER BY id'));
      return [await cursor.read(1), await cursor.read(5)];
    });
    const wasStored = await cache.has('all');
    await pool.query('UPDATE notes SET n = 0 WHERE id = 1');
    expect([wasStored, await cache.has('all')]).to.deep.equal([true, false]);
  });
});
