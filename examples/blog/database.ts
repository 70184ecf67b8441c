import Libsql from 'libsql';
import type { CacheManager } from 'keepfresh';
import { watchMysql } from 'keepfresh/mysql';
import { watchPostgres } from 'keepfresh/postgres';
import { watchSqlite } from 'keepfresh/sqlite';
import mysql2 from 'mysql2';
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

const AUTHOR = 'REFERENCES authors (name) ON DELETE CASCADE';
const ARTICLE = 'REFERENCES articles (slug) ON DELETE CASCADE ON UPDATE CASCADE';
const TABLES = `
  CREATE TABLE IF NOT EXISTS authors (name varchar(200) PRIMARY KEY, bio text NOT NULL, password text NOT NULL);
  CREATE TABLE IF NOT EXISTS sessions (token varchar(200) PRIMARY KEY, author varchar(200) NOT NULL, FOREIGN KEY (author) ${AUTHOR});
  CREATE TABLE IF NOT EXISTS articles (
    slug varchar(200) PRIMARY KEY, title text NOT NULL, body text NOT NULL, author varchar(200) NOT NULL, FOREIGN KEY (author) ${AUTHOR});
  CREATE TABLE IF NOT EXISTS comments (
    article varchar(200) NOT NULL, author varchar(200) NOT NULL, body text NOT NULL,
    FOREIGN KEY (article) ${ARTICLE}, FOREIGN KEY (author) ${AUTHOR});
  CREATE TABLE IF NOT EXISTS tags (article varchar(200), tag varchar(200), PRIMARY KEY (article, tag), FOREIGN KEY (article) ${ARTICLE});
  CREATE TABLE IF NOT EXISTS follows (
    follower varchar(200), followed varchar(200), PRIMARY KEY (follower, followed),
    FOREIGN KEY (follower) ${AUTHOR}, FOREIGN KEY (followed) ${AUTHOR})`;
/** MySQL makes these itself. */
const INDEXES = `
  CREATE INDEX IF NOT EXISTS comments_by_article ON comments (article);
  CREATE INDEX IF NOT EXISTS articles_by_author ON articles (author)`;

/** For the drivers that take `?` for each value. */
function withQuestionMarks([sql, ...values]: Query): [string, unknown[]] {
  const ordered = Array.from(sql.matchAll(/\$(\d+)/g), ([, number]) => values[Number(number) - 1]);
  return [sql.replace(/\$\d+/g, '?'), ordered];
}

/** `run` stays on one connection. */
async function inTransaction(queries: Query[], run: (...query: Query) => Promise<unknown>): Promise<void> {
  try {
    await run('BEGIN');
    for (const query of queries) await run(...query);
    await run('COMMIT');
  } catch (error) {
    await run('ROLLBACK');
    throw error;
  }
}

/** With a manager, the cache learns from here what each page reads and what each request writes. */
export function openSqlite(file: string, manager?: CacheManager): Database {
  const db = new Libsql(file);
  db.exec(`PRAGMA busy_timeout = 5000; PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON; ${TABLES}; ${INDEXES}`);
  const watcher = manager && watchSqlite(manager, db, { ignore });

  function prepare(query: Query): [Libsql.Statement, unknown[]] {
    const [sql, values] = withQuestionMarks(query);
    return [db.prepare(sql), values];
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
  await pool.query(`${TABLES}; ${INDEXES}`);
  const watcher = manager && watchPostgres(manager, driver, { ignore });
  return {
    all: async (sql, ...values) => (await pool.query(sql, values)).rows,
    async write(...queries) {
      const client = await pool.connect();
      await inTransaction(queries, (sql, ...values) => client.query(sql, values)).finally(() => client.release());
    },
    async close() {
      await watcher?.close();
      await pool.end();
    },
  };
}

export async function openMysql(url: string, manager?: CacheManager, driver = mysql2): Promise<Database> {
  const pool = driver.createPool({ uri: url }).promise();
  // Names that differ by case are different names, as on the other databases.
  for (const table of TABLES.split(';')) await pool.query(`${table} COLLATE utf8mb4_bin`);
  const watcher = manager && watchMysql(manager, driver, { ignore });
  const inDialect = ([sql, ...values]: Query) =>
    withQuestionMarks([
      sql
        .replace('AS integer', 'AS SIGNED')
        .replace(/ON CONFLICT DO NOTHING/, 'ON DUPLICATE KEY UPDATE follower = follower'),
      ...values,
    ]);
  return {
    all: async <Row>(...query: Query) => (await pool.query(...inDialect(query)))[0] as Row[],
    async write(...queries) {
      const connection = await pool.getConnection();
      await inTransaction(queries, (...query) => connection.query(...inDialect(query))).finally(() =>
        connection.release(),
      );
    },
    async close() {
      await watcher?.close();
      await pool.end();
    },
  };
}
