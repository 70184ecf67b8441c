import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { expect } from 'chai';
import DataLoader from 'dataloader';
import express from 'express';
import { expressCache } from 'keepfresh/express';
import { expectHit, expectMiss, faultyStore } from 'keepfresh/testing';
import { watchPostgres } from 'keepfresh/postgres';
import pg from 'pg';
import copy from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import supertest from 'supertest';
import { newPrefix } from '../redis/instances.js';
import { afterTest } from '../support/clean-up.js';
import { listen } from '../support/client.js';
import { rejection, times, until } from '../support/order.js';
import { describePostgres, newDatabase, poolOn, separatePg } from '../support/postgres.js';
import { itRedis, shared, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { probeOn } from './probe.js';

const SCHEMA = `
  CREATE TABLE a (id int PRIMARY KEY, n int); INSERT INTO a VALUES (1, 0), (2, 0);
  CREATE TABLE b (id int PRIMARY KEY, n int); INSERT INTO b VALUES (1, 0);
  CREATE TABLE child (a_id int REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE);
  CREATE TABLE "Odd ""name" (n int);
  CREATE TABLE parts (n int) PARTITION BY LIST (n); CREATE TABLE part_one PARTITION OF parts FOR VALUES IN (1);
  CREATE TABLE audited (n int); CREATE TABLE stamped (n int, at timestamptz); CREATE TABLE guarded (n int);
  CREATE VIEW b_view AS SELECT * FROM b; CREATE VIEW both_views AS SELECT b_view.n FROM b_view JOIN a USING (id);
  CREATE MATERIALIZED VIEW frozen AS SELECT * FROM a;
  ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON guarded USING (n IN (SELECT id FROM b));
  CREATE FUNCTION peek() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM b';
  CREATE VIEW peeking AS SELECT peek();
  CREATE FUNCTION bump() RETURNS void LANGUAGE sql AS 'UPDATE b SET n = n + 1';
  CREATE PROCEDURE half_way() LANGUAGE plpgsql AS $$ BEGIN UPDATE b SET n = 5; COMMIT; RAISE 'no'; END $$;
  CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE b SET n = 9; RETURN NEW; END $$;
  CREATE TRIGGER audit AFTER INSERT ON audited FOR EACH ROW EXECUTE FUNCTION audit();
  CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.at := now(); RETURN NEW; END $$;
  CREATE TRIGGER stamp BEFORE INSERT ON stamped FOR EACH ROW EXECUTE FUNCTION stamp()`;
const ALL = ['a', 'b', 'child', 'Odd "name', 'parts', 'part_one', 'audited', 'stamped', 'guarded', 'frozen'];

describePostgres('watchPostgres', () => {
  async function watched({ sql = SCHEMA, ignore, pool: poolOptions, ...options } = {}) {
    const database = await newDatabase(sql);
    const t = testCache({ track: true, ...options });
    const watcher = watchPostgres(t.manager, pg, { ignore });
    afterTest(() => watcher.close());
    const pool = poolOn(database.url, poolOptions);
    async function connect() {
      const client = await pool.connect();
      afterTest(() => client.release(true));
      return client.on('error', () => undefined);
    }
    const valueOf = async (on = pool) => (await on.query('SELECT n FROM b')).rows[0].n;
    return {
      ...t,
      ...database,
      ...probeOn(t, ALL),
      watcher,
      pool,
      connect,
      read: (on) => t.cache.getOrLoad('b', () => valueOf(on)),
    };
  }

  it('finds the tables that a statement reads', async () => {
    const { pool, readBy } = await watched();
    for (const [sql, tables] of [
      ['SELECT 1', []],
      ['select * from A', ['a']],
      ['SELECT * FROM public.a x, ONLY "b" WHERE x.id = b.id', ['a', 'b']],
      ['SELECT (SELECT count(*) FROM child) AS b FROM a', ['a', 'child']],
      ['WITH x (n) AS (SELECT 1), y AS (TABLE a) SELECT * FROM x, y', ['a']],
      ['SELECT * FROM both_views', ['a', 'b']],
      ['SELECT * FROM frozen', ['frozen']],
      ['SELECT * FROM parts', ['parts', 'part_one']],
      ['SELECT * FROM guarded', ['b', 'guarded']],
      ['SELECT * FROM "Odd ""name"', ['Odd "name']],
      [`SELECT 'b', $x$ FROM b $x$, n /* b /* b */ b */ FROM a -- , b`, ['a']],
      ['SELECT extract(year FROM at), n IS DISTINCT FROM n FROM stamped', ['stamped']],
      ['SELECT * FROM stamped FOR UPDATE', undefined],
      ['SELECT 1 FROM a; SELECT 2 FROM b', ['a', 'b']],
      ['SELECT peek()', ALL],
      ['SELECT * FROM peeking', ALL],
      ['BEGIN; DECLARE c CURSOR FOR SELECT 1; COMMIT', []],
    ]) {
      expect(await readBy(() => pool.query(sql)), sql).to.deep.equal(tables);
    }
  });

  it('finds the tables that a statement writes', async () => {
    const { pool, writtenBy } = await watched();
    for (const [sql, tables] of [
      ['SELECT * FROM a FOR UPDATE', []],
      ["SELECT 'DELETE FROM a' -- UPDATE b SET n = 1", []],
      ['UPDATE a SET n = (SELECT max(n) FROM b) WHERE id = 1', ['a']],
      ['UPDATE ONLY public.a AS x SET n = 1, id = 3 WHERE id = 2', ['a', 'child']],
      ['UPDATE a SET (n, id) = (1, 2) WHERE id = 3', ['a', 'child']],
      ['INSERT INTO a SELECT * FROM b ON CONFLICT (id) DO UPDATE SET n = 1', ['a']],
      ['DELETE FROM a USING b WHERE false', ['a', 'child']],
      ['WITH gone AS (DELETE FROM child RETURNING 1), more AS (UPDATE b SET n = 1) SELECT * FROM gone', ['b', 'child']],
      ['MERGE INTO b USING a ON false WHEN MATCHED THEN UPDATE SET n = 1', ['b']],
      ['UPDATE b_view SET n = 2', ['b']],
      ['INSERT INTO parts VALUES (1)', ['parts', 'part_one']],
      ['insert into "Odd ""name" values (1); /* ; */ DELETE FROM guarded', ['Odd "name', 'guarded']],
      [`SELECT E'\\''; UPDATE b SET n = 3; SELECT ''`, ['b']],
      ['INSERT INTO stamped VALUES (1)', ['stamped']],
      ['DELETE FROM audited', ['audited']],
      ['INSERT INTO audited VALUES (1)', ALL],
      ['REFRESH MATERIALIZED VIEW frozen', ['frozen']],
      ['TRUNCATE TABLE ONLY stamped, a CASCADE', ['a', 'child', 'stamped']],
      ['SELECT bump()', ALL],
      ['DO $$ BEGIN PERFORM 1; END $$', ALL],
      ['SELECT 1 AS n INTO fresh', ALL],
      ['ALTER TABLE b ADD m int', ALL],
      ['PREPARE p AS UPDATE b SET n = 4; EXECUTE p', ALL],
      ["SET statement_timeout = '1min'; ANALYZE b", []],
      ['BEGIN; UPDATE b SET n = 5; ROLLBACK', []],
      ['UPDATE b SET n = 1 / 0', []],
      ['BEGIN; UPDATE b SET n = 6; COMMIT; SELECT 1 / 0', ['b']],
      // Last, as it invalidates a second time after its error has reached the caller.
      ['CALL half_way()', ALL],
    ]) {
      const ignoreIntended = (error) => /^(division by zero|no)$/.test(error.message) || Promise.reject(error);
      expect(await writtenBy(() => pool.query(sql).catch(ignoreIntended)), sql).to.deep.equal(tables);
    }
  });

  it('follows prepared statements, callbacks, cursors, streams and COPY', async () => {
    const { pool, connect, readBy, writtenBy } = await watched();
    const client = await connect();
    const byCallbacks = () =>
      new Promise((done) =>
        client.query('SELECT 1', () => pool.query('SELECT * FROM a', () => client.query('TABLE b', done))),
      );
    const byCursor = async (cursor = client.query(new Cursor('SELECT * FROM a'))) => (
      await cursor.read(1),
      cursor.close()
    );
    await client.query({ name: 'get', text: 'SELECT * FROM a' });
    expect(await readBy(() => client.query({ name: 'get' }))).to.deep.equal(['a']);
    expect(await readBy(byCallbacks)).to.deep.equal(['a', 'b']);
    expect(await readBy(byCursor)).to.deep.equal(['a']);
    expect(
      await readBy(() => client.query(new QueryStream('SELECT * FROM a', [], { batchSize: 1 })).toArray()),
    ).to.deep.equal(['a']);
    expect(await readBy(() => client.query(copy.to('COPY a TO STDOUT')).toArray())).to.deep.equal(['a']);
    for (let round = 0; round < 2; round++) {
      expect(
        await writtenBy(() => client.query({ name: 'set', text: 'UPDATE b SET n = $1', values: [1] })),
      ).to.deep.equal(['b']);
    }
    expect(
      await writtenBy(() => pipeline(Readable.from(['7\t7\n']), client.query(copy.from('COPY b (id, n) FROM STDIN')))),
    ).to.deep.equal(['b']);
    expect(
      await writtenBy(() =>
        client
          .query(new QueryStream('UPDATE b SET n = 2 RETURNING n'))
          .toArray()
          .then(() => client.query('')),
      ),
    ).to.deep.equal(['b']);
  });

  it('evicts at the commit, through savepoints, chains and two phases', async () => {
    const { connect, writtenBy } = await watched();
    const client = await connect();
    for (const [sql, tables] of [
      ['BEGIN', []],
      ['UPDATE b SET n = 1', []],
      ['SAVEPOINT s', []],
      ['ROLLBACK TO s', []],
      ['COMMIT AND CHAIN', ['b']],
      ['UPDATE a SET n = 1', []],
      ['COMMIT', ['a']],
      ['BEGIN; UPDATE b SET n = 2', []],
      ['ROLLBACK', []],
      ["BEGIN; UPDATE b SET n = 3; PREPARE TRANSACTION 'x'", ['b']],
      ["COMMIT PREPARED 'x'", ALL],
    ]) {
      expect(await writtenBy(() => client.query(sql)), sql).to.deep.equal(tables);
    }
  });

  it("stores no load that saw a transaction's own writes, or an older snapshot", async () => {
    const { pool, connect, read } = await watched();
    const client = await connect();
    await client.query('BEGIN; UPDATE b SET n = 1');
    expect([await read(client), await read()]).to.deep.equal([1, 0]);
    await client.query('ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    await pool.query('UPDATE b SET n = 2');
    expect([await read(client), await read()]).to.deep.equal([0, 2]);
  });

  it('holds the result of a write until its eviction is done, and keeps the order of results', async () => {
    const store = faultyStore();
    const { connect } = await watched({ store });
    const [client, hold, order] = [await connect(), store.holdNext('commit'), []];
    const queries = ['UPDATE b SET n = 1', 'SELECT 1'].map((sql) =>
      client.query(sql).then(({ command }) => order.push(command)),
    );
    await hold.started;
    await (await connect()).query('SELECT 1');
    expect(order).to.deep.equal([]);
    hold.release();
    await Promise.all(queries);
    expect(order).to.deep.equal(['UPDATE', 'SELECT']);
  });

  it('stores nothing of a table while a write that the client gave up on may still commit', async () => {
    const { url, admin, cache, read } = await watched();
    await read();
    await admin.query('BEGIN; SELECT * FROM b FOR UPDATE');
    await rejection(poolOn(url, { query_timeout: 100 }).query('UPDATE b SET n = 1'));
    await until(async () => !(await cache.has('b')));
    expect([await read(), await cache.has('b')]).to.deep.equal([0, false]);
    await admin.query('COMMIT');
    await until(async () => (await admin.query('SELECT n FROM b')).rows[0].n === 1);
    await until(async () => expect(await read()).to.equal(1) && cache.has('b'));
  });

  it('learns of tables and views that another program makes later', async () => {
    const { pool, admin, readBy, writtenBy } = await watched();
    await rejection(pool.query('SELECT * FROM later'));
    await admin.query('CREATE VIEW later AS SELECT * FROM b; CREATE TABLE newer (n int)');
    expect(await readBy(() => pool.query('SELECT * FROM later'))).to.deep.equal(['b']);
    expect(await writtenBy(() => pool.query('INSERT INTO newer VALUES (1)'))).to.deep.equal([]);
  });

  it('ignores tables, with their partitions', async () => {
    const { pool, readBy, writtenBy } = await watched({ ignore: ['A', 'public.parts'] });
    expect(await readBy(() => pool.query('SELECT * FROM a, b, parts'))).to.deep.equal(['b']);
    expect(await writtenBy(() => pool.query('DELETE FROM a; DELETE FROM parts'))).to.deep.equal(['child']);
  });

  const MANY = times(20, (index) => `CREATE TABLE t${index} (id int)`).join(';');
  for (const [how, query] of Object.entries({
    promises: (pool, sql) => pool.query(sql),
    callbacks: (pool, sql) =>
      new Promise((done) => pool.connect((_, client, release) => client.query(sql, () => done(release())))),
  })) {
    it(`gives each of many loads its own table behind a full pool, with ${how}`, async () => {
      const { pool, cache } = await watched({ sql: MANY, pool: { max: 2 } });
      const load = (index) => query(pool, `SELECT * FROM t${index}`).then(() => true);
      await Promise.all(times(20, (index) => cache.getOrLoad(index, () => load(index))));
      expect(pool.totalCount).to.equal(2);
      for (const index of times(20, (each) => 19 - each)) {
        await pool.query(`INSERT INTO t${index} VALUES (1)`);
        expect((await cache.getMany(times(20, Number))).size).to.equal(index);
      }
    });
  }

  for (const [how, sql, batchScheduleFn] of [
    ['a list', 'SELECT n FROM b WHERE id = ANY($1)'],
    ['a list, on a timer', 'SELECT n FROM b WHERE id = ANY($1)', (send) => setTimeout(send, 5)],
    ['the whole table', 'SELECT n, $1::int[] FROM b'],
  ]) {
    it(`gives all loads the query that a DataLoader makes for them, by ${how}`, async () => {
      const { pool, cache } = await watched();
      const batch = async (ids) => pool.query(sql, [ids]).then(({ rows }) => ids.map(() => rows[0].n));
      const loader = new DataLoader(batch, { cache: false, batchScheduleFn });
      const readAll = () => Promise.all(times(20, (key) => cache.getOrLoad(key, () => loader.load(1))));
      await readAll();
      await pool.query('UPDATE a SET n = 1');
      expect((await cache.getMany(times(20, Number))).size).to.equal(20);
      await pool.query('UPDATE b SET n = 1');
      expect(await readAll()).to.deep.equal(Array(20).fill(1));
    });
  }

  it('gives a batch to a route that responds in the very continuation of its result', async () => {
    const { pool, cache } = await watched();
    const loader = new DataLoader(
      (ids) => pool.query('SELECT n FROM b WHERE id = ANY($1)', [ids]).then(({ rows }) => ids.map(() => rows[0].n)),
      { cache: false, batchScheduleFn: (send) => until(() => arrived % 5 === 0).then(send) },
    );
    let arrived = 0;
    const app = express().get(
      '/:id',
      expressCache(cache).cacheable(),
      async (req, res) => (arrived++, res.json(await loader.load(1))),
    );
    const api = supertest(await listen(app));
    const readAll = (outcome, body) => Promise.all(times(5, (id) => api.get(`/${id}`).expect(outcome).expect(body)));
    for (const outcome of [expectMiss, expectHit]) await readAll(outcome, '0');
    await pool.query('UPDATE b SET n = 1');
    await readAll(expectMiss, '1');
  });

  it('counts everything as all tables if it cannot read the catalog, and fails no query', async () => {
    const t = await watched();
    const client = await t.connect();
    const { connect } = pg.Client.prototype;
    pg.Client.prototype.connect = () => Promise.reject(new Error('too many connections'));
    afterTest(() => (pg.Client.prototype.connect = connect));
    expect(await t.writtenBy(() => client.query('UPDATE b SET n = 1'))).to.deep.equal(ALL);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_CATALOG_FAILED']);
  });

  it('leaves pg as it was when it is closed, and refuses what is not pg', async () => {
    const before = [pg.Client.prototype.query, pg.Pool.prototype.connect];
    const { manager, watcher, pool, read, cache } = await watched();
    await read();
    await watcher.close();
    expect([pg.Client.prototype.query, pg.Pool.prototype.connect, await cache.has('b')]).to.deep.equal([
      ...before,
      false,
    ]);
    expect(() => watchPostgres(manager, pool)).to.throw('the module itself');
    expect(() => watchPostgres(cache, pg)).to.throw('cache.manager');
    expect(() => watchPostgres(manager, pg, { ignore: 'a' })).to.throw('a list');
  });

  itRedis('follows the writes and the new triggers of another instance', async () => {
    const prefix = newPrefix();
    const store = () => storeOn(shared.clients.ioredis, { prefix });
    const { url, pool, read } = await watched({ store: store() });
    const [worker, otherPg] = [testCache({ store: store() }), separatePg()];
    const watcher = watchPostgres(worker.manager, otherPg);
    afterTest(() => watcher.close());
    const other = poolOn(url, {}, otherPg);
    await read();
    await other.query('UPDATE b SET n = 1');
    expect(await read()).to.equal(1);
    await pool.query('CREATE TRIGGER audit AFTER INSERT ON guarded FOR EACH ROW EXECUTE FUNCTION audit()');
    await read();
    await other.query('INSERT INTO guarded VALUES (1)');
    expect(await read()).to.equal(9);
  });
});
