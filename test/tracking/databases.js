// Each driver that can be watched, behind one small interface.
import { createRequire } from 'node:module';
import { watchPostgres } from 'keepfresh/postgres';
import { watchSqlite } from 'keepfresh/sqlite';
import Libsql from 'libsql';
import pg from 'pg';
import { afterTest } from '../support/clean-up.js';
import { describePostgres, newDatabase, poolOn } from '../support/postgres.js';
import { runsAll } from '../support/selection.js';

/** It is built for the version of Node that installed it, so a run on another version has no tests of it. */
function betterSqlite3() {
  const Database = createRequire(new URL('../integration/', import.meta.url))('better-sqlite3');
  try {
    new Database(':memory:').close();
    return Database;
  } catch (error) {
    if (!error.message.includes('NODE_MODULE_VERSION')) throw error;
    return undefined;
  }
}

export const SQLITE_DRIVERS = Object.fromEntries(
  Object.entries({
    libsql: Libsql,
    // Node 20 has none, and CI runs Node 24 too.
    'node:sqlite': process.getBuiltinModule?.('node:sqlite')?.DatabaseSync,
    'better-sqlite3': runsAll && betterSqlite3(),
  }).filter(([, Database]) => Database),
);

export function closeAfterTest(watcher) {
  afterTest(() => watcher.close());
  return watcher;
}

const onSqlite = (Database) => ({
  dialect: 'sqlite',
  describe: (...args) => describe(...args),
  open(schema) {
    const db = new Database(':memory:');
    db.exec(schema);
    const query = async (sql) => (/^(SELECT|WITH)/.test(sql) ? db.prepare(sql).all() : void db.prepare(sql).run());
    return {
      query,
      connect: () => query,
      watch: (manager, options) => closeAfterTest(watchSqlite(manager, db, options)),
    };
  },
});

const POSTGRES = {
  dialect: 'postgres',
  describe: describePostgres,
  async open(schema) {
    const pool = poolOn((await newDatabase(schema)).url);
    const queryOn = (client) => async (sql) => (await client.query(sql)).rows;
    return {
      query: queryOn(pool),
      async connect() {
        const client = await pool.connect();
        afterTest(() => client.release(true));
        return queryOn(client);
      },
      watch: (manager, options) => closeAfterTest(watchPostgres(manager, pg, options)),
    };
  },
};

/** `open(schema)` gives `query`, `watch`, and `connect` for a `query` that stays on one connection. */
export const DATABASES = {
  ...Object.fromEntries(Object.entries(SQLITE_DRIVERS).map(([name, Database]) => [name, onSqlite(Database)])),
  pg: POSTGRES,
};
