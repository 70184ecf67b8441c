import { createRequire } from 'node:module';
import { startMongodb } from '../../scripts/servers.js';
import { afterTest } from './clean-up.js';
import { onlyInAll } from './selection.js';
import { withSeparateCopy } from './separate-copy.js';
import { findServer } from './servers.js';

export const hasMongodb = findServer('mongod') !== undefined;
export const { describe: describeMongodb, it: itMongodb } = onlyInAll(hasMongodb);

/** The packages in test/integration. */
export const DRIVERS = { 'driver 7': 'mongodb', 'driver 6': 'mongodb6' };
export const MONGOOSES = { 'Mongoose 9': 'mongoose', 'Mongoose 8': 'mongoose8' };

const require = createRequire(new URL('../integration/', import.meta.url));
const copies = new Map();

/** A driver or Mongoose. Each `copy` is as another process has it: watching one does not watch the others. */
export function libraryOf(name, copy = 0) {
  const key = `${name} ${copy}`;
  if (!copies.has(key))
    copies.set(
      key,
      withSeparateCopy(/node_modules.mongo(db|ose)\d?.(lib|index)/, () => require(name)),
    );
  return copies.get(key);
}

let starting;
let databases = 0;

export async function stopSharedMongodb() {
  await (await starting)?.stop();
}

export async function clientOn(url, options, driver = libraryOf('mongodb')) {
  const client = new driver.MongoClient(url, options);
  afterTest(() => client.close());
  return client.connect();
}

/** A new database, by default on the replica set that all tests share. `unwatched` is a handle that no watcher sees. */
export async function newMongoDatabase(server) {
  server ??= await (starting ??= startMongodb());
  const name = `test_${databases++}`;
  const url = server.urlOf(name);
  const unwatched = (await clientOn(url, {}, libraryOf('mongodb', 'unwatched'))).db();
  return { url, name, port: server.port, unwatched };
}
