import pg from 'pg';
import { postgresFolder, startPostgres } from '../../scripts/processes.js';
import { afterTest } from './clean-up.js';
import { onlyInAll } from './selection.js';
import { withSeparateCopy } from './separate-copy.js';

export const hasPostgres = postgresFolder !== undefined;
export const { describe: describePostgres, it: itPostgres } = onlyInAll(hasPostgres);

let starting;
let databases = 0;

export async function stopSharedPostgres() {
  await (await starting)?.stop();
}

/** Another copy of pg, as another process has: watching one does not watch the other. */
export const separatePg = () => withSeparateCopy(/node_modules.pg.lib/, (require) => require('pg'));

export const unwatchedPg = separatePg();

/** A new database on the server that all tests share, and a client that no watcher sees. */
export async function newDatabase(sql = '') {
  const server = await (starting ??= startPostgres());
  const name = `test_${databases++}`;
  const creator = new unwatchedPg.Client(server.urlOf('postgres'));
  await creator.connect();
  await creator.query(`CREATE DATABASE ${name}`).finally(() => creator.end());
  const admin = new unwatchedPg.Client(server.urlOf(name));
  await admin.connect();
  afterTest(() => admin.end());
  await admin.query(sql);
  return { url: server.urlOf(name), port: server.port, name, admin };
}

export function poolOn(url, options, driver = pg) {
  const pool = new driver.Pool({ connectionString: url, ...options }).on('error', () => undefined);
  afterTest(() => pool.end());
  return pool;
}
