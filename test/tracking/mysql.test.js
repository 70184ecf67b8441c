import { once } from 'node:events';
import { expect } from 'chai';
import { createCacheManager } from 'keepfresh';
import { watchMysql } from 'keepfresh/mysql';
import { trackerOf } from '../../lib/tracking/tracker.js';
import { importIntegration } from '../integration/index.js';
import { newPrefix, storeAt } from '../redis/instances.js';
import { afterTest } from '../support/clean-up.js';
import { describeMysql, mysql2, mysqlPoolOn, newMysqlDatabase } from '../support/mysql.js';
import { rejection, times, until } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { itRedis, shared } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { closeAfterTest } from './databases.js';
import { probeOn } from './probe.js';

const SCHEMA = `
  CREATE TABLE a (id int PRIMARY KEY, n int, t varchar(50)); CREATE TABLE b (id int PRIMARY KEY, n int);
  CREATE TABLE child (a_id int, FOREIGN KEY (a_id) REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE);
  CREATE TABLE 2fa (n int); CREATE TABLE Twin (n int); CREATE TABLE twin (n int);
  CREATE TABLE old (n int) ENGINE = MyISAM; CREATE TABLE audited (n int);
  INSERT INTO a VALUES (1, 1, ''), (2, 2, ''); INSERT INTO b VALUES (1, 1); INSERT INTO old VALUES (1);
  CREATE VIEW a_view AS SELECT id, n FROM a;
  CREATE TRIGGER audit AFTER INSERT ON audited FOR EACH ROW BEGIN IF NEW.n > 0 THEN UPDATE b SET n = NEW.n; END IF; END;
  CREATE FUNCTION sneaky() RETURNS int NO SQL BEGIN UPDATE b SET n = n + 1; RETURN 1; END;
  CREATE FUNCTION twice(n int) RETURNS int DETERMINISTIC RETURN 2 * insert(n, 1, 0, '');
  CREATE FUNCTION total() RETURNS int READS SQL DATA RETURN (SELECT sum(n) FROM b);
  CREATE PROCEDURE commit_and_fail() BEGIN COMMIT; SIGNAL SQLSTATE '45000'; END`;
const ALL = ['a', 'b', 'child', '2fa', 'Twin', 'old', 'audited'];

/** Each reads and writes table b on a pool of two. */
const ORMS = {
  async knex(url) {
    const knex = (await importIntegration('knex')).default({
      client: 'mysql2',
      connection: url,
      pool: { min: 0, max: 2 },
    });
    afterTest(() => knex.destroy());
    return {
      find: (id) => knex('b').where({ id }).first(),
      update: (id, n) => knex.transaction((trx) => trx('b').where({ id }).update({ n })),
    };
  },
  async Sequelize(url) {
    const { Sequelize, INTEGER } = await importIntegration('sequelize');
    const sequelize = new Sequelize(url, { logging: false, pool: { max: 2 } });
    afterTest(() => sequelize.close());
    const B = sequelize.define('b', { n: INTEGER }, { timestamps: false, tableName: 'b' });
    return {
      find: (id) => B.findByPk(id),
      update: (id, n) => sequelize.transaction((transaction) => B.update({ n }, { where: { id }, transaction })),
    };
  },
  async TypeORM(url) {
    const { DataSource, EntitySchema } = await importIntegration('typeorm');
    const entities = [
      new EntitySchema({ name: 'b', columns: { id: { type: 'int', primary: true }, n: { type: 'int' } } }),
    ];
    const source = await new DataSource({ type: 'mysql', url, poolSize: 2, entities }).initialize();
    afterTest(() => source.destroy());
    return {
      find: (id) => source.manager.findOneBy('b', { id }),
      update: (id, n) => source.manager.save('b', { id, n }),
    };
  },
  async Drizzle(url) {
    const [{ drizzle }, { int, mysqlTable }, { eq }] = await Promise.all(
      ['/mysql2', '/mysql-core', ''].map((path) => importIntegration(`drizzle-orm${path}`)),
    );
    const [db, b] = [
      drizzle(mysqlPoolOn(url, { connectionLimit: 2 }).promise()),
      mysqlTable('b', { id: int(), n: int() }),
    ];
    return {
      find: async (id) => (await db.select().from(b).where(eq(b.id, id)))[0],
      update: (id, n) => db.transaction((tx) => tx.update(b).set({ n }).where(eq(b.id, id))),
    };
  },
};

for (const kind of ['MariaDB', 'MySQL']) {
  describeMysql(kind)(`watchMysql on ${kind}`, function () {
    this.timeout(120_000);

    async function watched({ t = testCache({ track: true }), precision = 'tables' } = {}) {
      const database = await newMysqlDatabase(SCHEMA, kind);
      closeAfterTest(watchMysql(t.manager, mysql2(), { precision }));
      const connect = (options, uri = database.url) => {
        const connection = mysql2().createConnection({ uri, multipleStatements: true, ...options });
        afterTest(() => connection.destroy());
        return connection.on('error', () => undefined).promise();
      };
      const [db, other] = [connect(), connect()];
      const read = (sql = 'SELECT n FROM b', on = other) =>
        t.cache.getOrLoad(sql, async () => (await on.query(sql))[0][0].n);
      await read('SELECT 1 AS n FROM a');
      const takeFlushWarnings = () =>
        t.takeErrors().forEach((code) => expect(code).to.equal('KEEPFRESH_INVALIDATES_ALL'));
      return { ...t, ...database, ...probeOn(t, ALL), db, connect, read, takeFlushWarnings };
    }

    it('finds the tables that a statement reads, and does not store one that gives another result each time', async () => {
      const { db, readBy, name, admin } = await watched();
      await admin.query(`CREATE DATABASE other_${name}; CREATE TABLE other_${name}.a (id int)`);
      await db.query('CREATE TABLE later (n int)');
      for (const [sql, tables] of [
        [`SELECT * FROM ${name}.\`a\` STRAIGHT_JOIN b`, ['a', 'b']],
        ['SELECT n FROM a # , b\n WHERE t = \'it\\\'s b\' OR t = "\\" FROM b"', ['a']],
        ['SELECT 1--1, n FROM b', ['b']],
        ['SELECT * FROM 2fa, twin', ['2fa', 'Twin']],
        ['SELECT * FROM a_view', ['a']],
        ['SELECT twice(n), soundex(t) FROM a', ['a']],
        ['SELECT total()', ALL],
        [`SELECT * FROM other_${name}.a`, ALL],
        ['SELECT mysql.n, sys.n FROM a mysql, b AS sys', ['a', 'b']],
        [`SELECT 1 FROM (other_${name}.a JOIN b)`, ALL],
        ['SELECT 1 FROM DUAL', []],
        ['SELECT rand() FROM a'],
        ['SELECT @x FROM a'],
        ['SELECT * FROM a FOR UPDATE'],
        ['SELECT * FROM a LOCK IN SHARE MODE'],
        ['SELECT sneaky()'],
      ])
        expect(await readBy(() => db.query(sql)), sql).to.deep.equal(tables);
    });

    it('finds the tables that a statement writes', async () => {
      const { db, writtenBy, takeFlushWarnings } = await watched();
      for (const [sql, tables, only = kind] of [
        ["SELECT replace(t, 'a', 'b'), insert(t, 1, 1, 'x') FROM a FOR UPDATE", []],
        ['SET NAMES utf8mb4', []],
        ['INSERT b VALUES (2, 2)', ['b']],
        ['INSERT LOW_PRIORITY IGNORE INTO b SET id = 3', ['b']],
        ['INSERT INTO 2fa SELECT n FROM a', ['2fa']],
        ['INSERT INTO twin VALUE (1)', ['Twin']],
        ['UPDATE a SET n = (SELECT max(n) FROM b)', ['a']],
        ['UPDATE IGNORE a x SET x.id = 3 WHERE id = 2', ['a', 'child']],
        ['UPDATE a, b SET b.n = a.n', ['a', 'b']],
        [
          'UPDATE a JOIN (SELECT n FROM 2fa WHERE n > 0) d USING (n) LEFT JOIN b ON b.id = a.id SET b.n = 1',
          ['a', 'b'],
        ],
        ['UPDATE a JOIN (b, 2fa) SET 2fa.n = 1', ALL],
        ['DELETE x, y FROM b x, 2fa y WHERE x.id = 3', ['b', '2fa']],
        ['DELETE FROM 2fa USING b JOIN 2fa WHERE b.id = 9', ['b', '2fa']],
        ['DELETE QUICK FROM 2fa ORDER BY n, n LIMIT 1', ['2fa']],
        ['REPLACE a VALUES (1, 1, 1)', ['a', 'child']],
        ['INSERT INTO a VALUES (1, 1, 1) ON DUPLICATE KEY UPDATE n = 2', ['a']],
        ['INSERT INTO a VALUES (3, 1, 1) ON DUPLICATE KEY UPDATE n = 2, id = 2', ['a', 'child']],
        ["# it's\nUPDATE b SET n = 1--1", ['b']],
        ['SELECT \'\\\'\'; UPDATE b SET n = 1; SELECT "\\""', ['b']],
        ['UPDATE a_view SET n = 1', ['a', 'child']],
        ['INSERT INTO audited VALUES (1)', ['b', 'audited']],
        ['TRUNCATE 2fa', ['2fa']],
        ['/*!UPDATE b SET n = 1 */', ALL],
        ['SET @x = sneaky()', ALL],
        ['DO sneaky()', ALL],
        ['/*M! UPDATE b SET n = 1 */', ALL, 'MariaDB'],
        ['SET STATEMENT max_statement_time = 9 FOR UPDATE b SET n = 1', ALL, 'MariaDB'],
        ['ANALYZE UPDATE b SET n = 1', ['b'], 'MariaDB'],
        ['BEGIN NOT ATOMIC UPDATE b SET n = 1; END', ALL, 'MariaDB'],
        ['WITH c AS (SELECT 1) UPDATE b SET n = 1', ['b'], 'MySQL'],
        ["SET sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI_QUOTES'", []],
        ["SELECT '\\'; UPDATE \"b\" SET n = 1; SELECT ''", ['b']],
      ])
        if (only === kind) expect(await writtenBy(() => db.query(sql)), sql).to.deep.equal(tables);
      takeFlushWarnings();
    });

    it('invalidates at each kind of commit that leaves the connection in a transaction', async () => {
      const { db, read, takeFlushWarnings } = await watched();
      const commits = [
        'BEGIN',
        'COMMIT AND CHAIN',
        'LOCK TABLES a WRITE',
        'ALTER TABLE missing ADD n int',
        'CALL commit_and_fail()',
      ];
      await db.query('SET autocommit = 0');
      for (const [index, commit] of commits.entries()) {
        await db.query('BEGIN');
        await db.query('UPDATE b SET n = ?', [10 + index]);
        expect(await read()).to.be.below(10 + index);
        await db.query(commit).catch(() => undefined);
        expect(await read(), commit).to.equal(10 + index);
        await db.query('UNLOCK TABLES');
      }
      takeFlushWarnings();
    });

    it('invalidates for an XA COMMIT on another connection', async () => {
      const { db, connect, read, name } = await watched();
      await db.query(`XA START '${name}'; UPDATE b SET n = 2; XA END '${name}'; XA PREPARE '${name}'`);
      await db.end();
      const other = connect();
      await until(async () => (await read(), other.query(`XA COMMIT '${name}'`).catch(() => false)));
      expect(await read()).to.equal(2);
    });

    it('invalidates for a MyISAM write at once, also if it fails or is rolled back', async () => {
      const { db, read } = await watched();
      const old = () => read('SELECT max(n) AS n FROM old');
      await old();
      await db.query('BEGIN');
      await db.query('UPDATE old SET n = 2');
      expect(await old()).to.equal(2);
      await db.query('ROLLBACK');
      expect([await old(), await old()]).to.deep.equal([2, 2]);
      await rejection(db.query('INSERT INTO old VALUES (3), ((SELECT n FROM a))'));
      expect(await old()).to.equal(3);
    });

    it('does not store what it read from an older snapshot, or from uncommitted rows', async () => {
      const { db, connect, read, cache } = await watched();
      const reader = connect();
      await reader.query('BEGIN; SELECT * FROM b');
      await db.query('UPDATE b SET n = 2');
      expect([await read(undefined, reader), await read()]).to.deep.equal([1, 2]);
      for (const scope of ['', 'SESSION']) {
        await Promise.all([cache.clear(), reader.query('COMMIT')]);
        await reader.query(`SET ${scope} TRANSACTION ISOLATION LEVEL READ UNCOMMITTED`);
        await db.query('BEGIN; UPDATE b SET n = 3');
        expect(await read(undefined, reader)).to.equal(3);
        await db.query('ROLLBACK');
        expect([await read(undefined, reader), await cache.has('SELECT n FROM b')]).to.deep.equal([2, !scope]);
      }
    });

    for (const isClosed of [false, true]) {
      it(`stores nothing until a write that has timed out has ended${isClosed ? ', also on a connection that is closed' : ''}`, async () => {
        const { db, admin, read, cache } = await watched({ precision: 'rows' });
        await admin.query('BEGIN; SELECT * FROM b FOR UPDATE');
        expect((await rejection(db.query({ sql: 'UPDATE b SET n = 2', timeout: 30 }))).code).to.equal(
          'PROTOCOL_SEQUENCE_TIMEOUT',
        );
        if (isClosed) db.connection.stream.destroy();
        expect([await read(), await cache.has('SELECT n FROM b')]).to.deep.equal([1, false]);
        await admin.query('COMMIT');
        await until(async () => (await read(), cache.has('SELECT n FROM b')));
        expect(await read()).to.equal((await admin.query('SELECT n FROM b'))[0][0].n);
      });
    }

    itRedis('holds callbacks and events back, in order, until the write before them has been invalidated', async () => {
      const proxy = await proxyTo(shared.server.port);
      const t = testCache({ track: true, store: await storeAt('ioredis', proxy.port, { prefix: newPrefix() }) });
      const { db, admin } = await watched({ t });
      const [{ connection }, seen] = [db, []];
      proxy.stall();
      connection.query('UPDATE b SET n = 2').on('result', () => seen.push('event'));
      connection.execute('SELECT 1', () => seen.push('callback'));
      const rows = connection
        .query('SELECT n FROM b')
        .stream()
        .on('data', ({ n }) => seen.push(n));
      await until(async () => (await admin.query('SELECT n FROM b'))[0][0].n === 2 && !connection._command);
      expect(seen).to.deep.equal([]);
      proxy.heal();
      await once(rows, 'end');
      expect(seen).to.deep.equal(['event', 'callback', 2]);
    });

    itRedis('keeps the order of end(), a pause, and the callbacks after one that throws', async () => {
      const t = testCache({
        track: true,
        store: await storeAt('ioredis', shared.server.port, { prefix: newPrefix() }),
      });
      const [{ connection }, seen] = [(await watched({ t })).db, []];
      process.setUncaughtExceptionCaptureCallback(({ message }) => seen.push(message));
      afterTest(() => process.setUncaughtExceptionCaptureCallback(null));
      connection.query('UPDATE b SET n = 2', () => expect.fail('thrown'));
      connection.query('SELECT id FROM a').on('result', ({ id }) => {
        seen.push(id);
        connection.pause();
        setImmediate(() => (seen.push('resumed'), connection.resume()));
      });
      await new Promise((resolve) => connection.end(resolve));
      expect(seen.slice(0, 4)).to.deep.equal(['thrown', 1, 'resumed', 2]);
    });

    it('does not go by integers that a typeCast has changed, and keeps double-quoted values to itself', async () => {
      const { db, cache, manager } = await watched({ precision: 'rows' });
      const typeCast = (field, next) => (field.name === 'id' ? next() + 1000 : next());
      for (const method of ['query', 'execute']) {
        const load = async () => (await db[method]({ sql: 'SELECT id, n FROM b', typeCast }))[0][0].id;
        expect(await cache.getOrLoad(method, load)).to.equal(1001);
        await db.query('UPDATE b SET n = n + 1 WHERE id = 1');
        expect(await cache.has(method)).to.equal(false);
      }
      await db.query('UPDATE a SET t = "secret" WHERE id = 1');
      expect(trackerOf(manager).writeFallbacks.list).to.deep.equal([
        { statement: 'update a set t = ? where id = ?', reason: 'it has double quotes', count: 1 },
      ]);
    });

    it('sees the cascades of a user who may write only single tables', async () => {
      const { admin, name, urlAs, connect, writtenBy, takeErrors } = await watched();
      const user = `${name}@'127.0.0.1'`;
      await admin.query(
        `CREATE USER ${user}; GRANT SELECT ON ${name}.* TO ${user}; GRANT DELETE ON ${name}.a TO ${user}`,
      );
      const db = connect({}, urlAs(name));
      expect(await writtenBy(() => db.query('DELETE FROM a WHERE id = 2'))).to.include.members(['a', 'child']);
      expect(takeErrors()).to.deep.equal(kind === 'MySQL' ? ['KEEPFRESH_NOT_TRACKED'] : []);
    });

    it('follows callbacks, streams, prepared statements, pipelines and a change of database', async () => {
      const { url, readBy, writtenBy, connect, name } = await watched();
      const pool = mysqlPoolOn(url, { connectionLimit: 1 });
      const nested = () =>
        new Promise((resolve) => pool.query('SELECT * FROM a', () => pool.execute('SELECT * FROM b', resolve)));
      expect(await readBy(nested)).to.deep.equal(['a', 'b']);
      expect(await readBy(() => pool.query('SELECT * FROM a').stream().toArray())).to.deep.equal(['a']);
      const prepared = await connect().prepare('UPDATE b SET n = ?');
      expect(await writtenBy(() => prepared.execute([5]))).to.deep.equal(['b']);
      const piped = connect({ pipelining: true });
      expect(
        await writtenBy(() => Promise.all(['a', 'b'].map((table) => piped.query(`UPDATE ${table} SET n = 1`)))),
      ).to.deep.equal(['a', 'b']);
      const moved = connect({}, url.replace(name, 'mysql'));
      await moved.query(`USE ${name}`);
      expect(await writtenBy(() => moved.query('UPDATE b SET n = 1'))).to.deep.equal(['b']);
    });

    it('does not store the fallback of a load that cannot connect or prepare', async () => {
      const { url, readBy, connect } = await watched();
      const refused = url.replace('root', 'nobody');
      const closed = connect();
      await closed.end();
      for (const attempt of [
        () => mysqlPoolOn(refused).promise().query('SELECT 1'),
        () => connect({}, refused).connect(),
        () => connect().execute('SELECT typo FROM a'),
        () => closed.query('SELECT 1'),
      ])
        expect(await readBy(() => rejection(attempt())), String(attempt)).to.equal(undefined);
    });

    it('takes what a user with only DML rights cannot see as all tables, or warns of it', async () => {
      const { admin, name, urlAs, connect, readBy, writtenBy, takeErrors, errors } = await watched();
      const user = `${name}@'127.0.0.1'`;
      await admin.query(`CREATE USER ${user}; GRANT SELECT, INSERT, UPDATE, DELETE, EXECUTE ON ${name}.* TO ${user}`);
      const db = connect({}, urlAs(name));
      expect(await readBy(() => db.query('SELECT * FROM a_view'))).to.deep.equal(ALL);
      expect(await writtenBy(() => db.query('SELECT sneaky()'))).to.deep.equal(ALL);
      expect(await writtenBy(() => db.query('DELETE FROM a WHERE id = 2'))).to.deep.equal(['a', 'child']);
      if (kind === 'MariaDB')
        expect(await writtenBy(() => db.query('INSERT INTO audited VALUES (1)'))).to.deep.equal(ALL);
      else {
        expect(errors[0].message).to.include('TRIGGER privilege');
        expect(takeErrors()).to.deep.equal(['KEEPFRESH_NOT_TRACKED']);
      }
    });

    for (const [name, open] of Object.entries(ORMS)) {
      it(`tracks rows through ${name}, on a full pool and in a transaction`, async () => {
        const { url, admin, cache } = await watched({ precision: 'rows' });
        await admin.query(`INSERT INTO b VALUES ${times(11, (index) => `(${index + 2}, 1)`)}`);
        const [{ find, update }, ids] = [await open(url), times(12, (index) => index + 1)];
        await find(1);
        const loadAll = () => Promise.all(ids.map((id) => cache.getOrLoad(id, async () => (await find(id)).n)));
        await loadAll();
        await update(3, 7);
        expect([...(await cache.getMany(ids)).keys()]).to.deep.equal(ids.filter((id) => id !== 3));
        expect((await loadAll())[2]).to.equal(7);
      });
    }
  });
}

describeMysql('MariaDB')('watchMysql', () => {
  it('refuses anything but the module mysql2', async () => {
    const promised = (await import('mysql2/promise')).default;
    for (const wrong of [promised, {}, undefined])
      expect(() => watchMysql(createCacheManager(), wrong)).to.throw(
        /second argument of watchMysql\(\).*from 'mysql2'/,
      );
  });
});
