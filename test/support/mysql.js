import { createRequire } from 'node:module';
import { INSTALL_MARIADB, INSTALL_MYSQL, MYSQL_SERVERS, startMysql } from '../../scripts/mysql.js';
import { afterTest } from './clean-up.js';
import { onlyInAll } from './selection.js';
import { withSeparateCopy } from './separate-copy.js';

const require = createRequire(new URL('../integration/', import.meta.url));
const starting = new Map();
let [databases, unwatched] = [0, undefined];

/** The copy that the ORMs load. */
export const mysql2 = () => require('mysql2');

/** Another copy, as another process has: watching one does not watch the other. */
export const separateMysql2 = () => withSeparateCopy(/node_modules.mysql2./, () => require('mysql2'));

export const describeMysql = (kind) => onlyInAll(MYSQL_SERVERS[kind] !== undefined).describe;

export async function stopSharedMysql() {
  for (const server of starting.values()) await (await server).stop();
  if (!MYSQL_SERVERS.MariaDB) console.log(`The MariaDB tests were skipped: mariadbd was not found. ${INSTALL_MARIADB}`);
  if (!MYSQL_SERVERS.MySQL) console.log(`The MySQL tests were skipped: mysqld was not found. ${INSTALL_MYSQL}`);
}

/** A new database on the server of this kind that all tests share, and a connection that no watcher sees. */
export async function newMysqlDatabase(sql, kind = 'MariaDB') {
  if (!starting.has(kind)) starting.set(kind, startMysql(kind));
  const [server, name] = [await starting.get(kind), `test_${databases++}`];
  const admin = (unwatched ??= separateMysql2())
    .createConnection({ uri: server.urlOf(''), multipleStatements: true })
    .promise();
  afterTest(() => admin.destroy());
  await admin.query(`CREATE DATABASE ${name}; USE ${name}`);
  for (const part of [sql].flat()) await admin.query(part);
  return { url: server.urlOf(name), urlAs: (user) => server.urlOf(name, user), port: server.port, name, admin };
}

/** With callbacks. `.promise()` gives the other kind. */
export function mysqlPoolOn(uri, options, driver = mysql2()) {
  const pool = driver.createPool({ uri, ...options });
  const connections = [];
  pool.on('connection', (connection) => connections.push(connection));
  afterTest(() => connections.forEach((connection) => connection.destroy()));
  return pool;
}
