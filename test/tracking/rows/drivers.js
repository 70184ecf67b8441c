// The forum on each SQL driver. `run` takes `$1`, `$2` and so on in the order of the text, and gives rows.
import { setImmediate } from 'node:timers/promises';
import { watchMysql } from 'keepfresh/mysql';
import { watchPostgres } from 'keepfresh/postgres';
import { watchPostgresJs } from 'keepfresh/postgres-js';
import { watchSqlite } from 'keepfresh/sqlite';
import pg from 'pg';
import { importIntegration } from '../../integration/index.js';
import { afterTest } from '../../support/clean-up.js';
import { describeMysql, mysql2, mysqlPoolOn, newMysqlDatabase } from '../../support/mysql.js';
import { describePostgres, newDatabase, poolOn } from '../../support/postgres.js';
import { testCache } from '../../support/stores.js';
import { closeAfterTest, SQLITE_DRIVERS } from '../databases.js';
import { RESET, schemaOf } from './forum.js';

const onSqlite = (Database) => ({
  dialect: 'sqlite',
  describe: (...args) => describe(...args),
  open(schema, manager, options) {
    const db = new Database(':memory:');
    db.exec(schema);
    closeAfterTest(watchSqlite(manager, db, options));
    return async (sql, values = []) => {
      // As in a server, where no task runs thousands of statements.
      await setImmediate();
      const statement = db.prepare(sql.replace(/\$\d+/g, '?'));
      // libsql takes a lone NULL for named parameters, and a number for a real.
      const given = values.map((value) => (Number.isInteger(value) ? BigInt(value) : value));
      return /^(SELECT|WITH)|RETURNING/.test(sql) ? statement.all(...given) : void statement.run(...given);
    };
  },
});

const onMysql = (kind) => ({
  dialect: 'mysql',
  describe: describeMysql(kind),
  async open(schema, manager, options) {
    const pool = mysqlPoolOn((await newMysqlDatabase(schema, kind)).url, { connectionLimit: 1 }).promise();
    closeAfterTest(watchMysql(manager, mysql2(), options));
    return async (sql, values = []) => {
      const method = values.length % 2 === 0 ? 'query' : 'execute';
      return (await pool[method](sql.replace(/\$\d+/g, '?'), values))[0];
    };
  },
});

export const DRIVERS = {
  MariaDB: onMysql('MariaDB'),
  MySQL: onMysql('MySQL'),
  ...Object.fromEntries(Object.entries(SQLITE_DRIVERS).map(([name, Database]) => [name, onSqlite(Database)])),
  'postgres.js': {
    dialect: 'postgres',
    describe: describePostgres,
    async open(schema, manager, options) {
      const sql = (await importIntegration('postgres')).default((await newDatabase(schema)).url, {
        max: 2,
        onnotice: () => undefined,
      });
      afterTest(() => sql.end({ timeout: 0 }));
      closeAfterTest(watchPostgresJs(manager, sql, options));
      const connection = await sql.reserve();
      return async (text, values = []) => [...(await connection.unsafe(text, values))];
    },
  },
  pg: {
    dialect: 'postgres',
    describe: describePostgres,
    async open(schema, manager, options) {
      const pool = poolOn((await newDatabase(schema)).url, { max: 1 });
      closeAfterTest(watchPostgres(manager, pg, options));
      const client = await pool.connect();
      afterTest(() => client.release());
      return async (sql, values) => (await client.query(sql, values)).rows;
    },
  },
};

/** A result as text, without the order of its rows. */
export const textOf = (rows) =>
  rows
    .map((row) => JSON.stringify(Object.values(row)))
    .sort()
    .join('\n');

export async function openForum({ dialect, open }, { t = testCache({ track: true }), ...options } = {}) {
  const run = await open(schemaOf(dialect), t.manager, options);
  const forum = {
    ...t,
    run,
    async reset() {
      for (const sql of RESET) await run(sql);
    },
    read: (sql, values) => t.cache.getOrLoad(JSON.stringify([sql, values]), async () => textOf(await run(sql, values))),
    isCached: (sql, values) => t.cache.has(JSON.stringify([sql, values])),
  };
  await forum.reset();
  return forum;
}
