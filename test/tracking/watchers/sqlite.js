import { join } from 'node:path';
import { watchSqlite } from 'keepfresh/sqlite';
import Database from 'libsql';
import { temporaryFolder } from '../../../scripts/processes.js';
import { afterTest } from '../../support/clean-up.js';
import { SQL_SET_UP, sqlQueries, sqlTransaction } from '../blog-queries.js';

function create() {
  const file = join(temporaryFolder(), 'blog.db');
  const connect = () => {
    const db = new Database(file);
    afterTest(() => db.close());
    db.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF');
    return db;
  };
  connect().exec(SQL_SET_UP.join(';'));
  return function open() {
    const db = connect();
    const query = async (text, values) => db.prepare(text)[text.startsWith('SELECT') ? 'all' : 'run'](values);
    return {
      ...sqlQueries(query),
      watch: (manager, options) => watchSqlite(manager, db, options),
      transaction: (work) => sqlTransaction(query, work),
    };
  };
}

export default [{ name: 'SQLite', describe: (...args) => describe(...args), create, hasPool: false }];
