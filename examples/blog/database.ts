import Libsql from 'libsql';
import type { CacheManager } from 'keepfresh';
import { watchPostgres } from 'keepfresh/postgres';
import { watchSqlite } from 'keepfresh/sqlite';
import pg from 'pg';

/** SQL with `$1`, `$2`, …, and their values. */
export type Query = readonly [sql: string, ...values: unknown[]];

export interface Database {
  all<Row>(...query: Query): Promise<Row[]>;
  /** In one transaction. */
  write(...queries: Query[]): Promise<void>;
  close(): Promise<void>;
}

/** Each sign-in writes it, and each request checks its token before the cache anyway. */
const ignore = ['sessions'];

const TABLES = `
  CREATE TABLE IF NOT EXISTS authors (name text PRIMARY KEY, bio text NOT NULL, password text NOT NULL);
  CREATE TABLE IF NOT EXISTS sessions (token text PRIMARY KEY, author text NOT NULL REFERENCES authors ON DELETE CASCADE);
  CREATE TABLE IF NOT EXISTS articles (
    slug text PRIMARY KEY, title text NOT NULL, body text NOT NULL, author text NOT NULL REFERENCES authors ON DELETE CASCADE);
  CREATE TABLE IF NOT EXISTS comments (
    article text NOT NULL REFERENCES articles (slug) ON DELETE CASCADE ON UPDATE CASCADE,
    author text NOT NULL REFERENCES authors ON DELETE CASCADE, body text NOT NULL);
  CREATE TABLE IF NOT EXISTS tags (
    article text REFERENCES articles (slug) ON DELETE CASCADE ON UPDATE CASCADE, tag text, PRIMARY KEY (article, tag));
  CREATE TABLE IF NOT EXISTS follows (
    follower text REFERENCES authors ON DELETE CASCADE, followed text REFERENCES authors ON DELETE CASCADE, PRIMARY KEY (follower, followed));
  CREATE INDEX IF NOT EXISTS comments_by_article ON comments (article);
  CREATE INDEX IF NOT EXISTS articles_by_author ON articles (author)`;

/** With a manager, the cache learns from here what each page reads and what each request writes. */
export function openSqlite(file: string, manager?: CacheManager): Database {
  const db = new Libsql(file);
  db.exec(`PRAGMA busy_timeout = 5000; PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON; ${TABLES}`);
  const watcher = manager && watchSqlite(manager, db, { ignore });

  function prepare([sql, ...values]: Query): [Libsql.Statement, unknown[]] {
    const ordered = Array.from(sql.matchAll(/\$(\d+)/g), ([, number]) => values[Number(number) - 1]);
    return [db.prepare(sql.replace(/\$\d+/g, '?')), ordered];
  }
  const write = db.transaction((queries: Query[]) => {
    for (const [statement, values] of queries.map(prepare)) statement.run(values);
  });
  return {
    async all<Row>(...query: Query) {
      const [statement, values] = prepare(query);
      return statement.all(values) as Row[];
    },
    write: async (...queries) => write(queries),
    async close() {
      await watcher?.close();
      db.close();
    },
  };
}

export async function openPostgres(url: string, manager?: CacheManager, driver = pg): Promise<Database> {
  const pool = new driver.Pool({ connectionString: url }).on('error', (error) =>
    console.error(`PostgreSQL: ${error.message}`),
  );
  await pool.query(TABLES);
  const watcher = manager && watchPostgres(manager, driver, { ignore });
  return {
    all: async (sql, ...values) => (await pool.query(sql, values)).rows,
    async write(...queries) {
      const client = await pool.connect();
      try {
        await client.query('BEGIN');
        for (const [sql, ...values] of queries) await client.query(sql, values);
        await client.query('COMMIT');
      } catch (error) {
        await client.query('ROLLBACK');
        throw error;
      } finally {
        client.release();
      }
    },
    async close() {
      await watcher?.close();
      await pool.end();
    },
  };
}
