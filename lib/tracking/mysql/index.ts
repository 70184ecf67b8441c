import type { CacheManager } from '../../cache/options/types.js';
import { orElse } from '../../support/maybe.js';
import { badOption, hasMethods } from '../../support/options.js';
import { currentReads } from '../context.js';
import { inOwnTask } from '../listeners.js';
import { ownerOf, patch } from '../sql/patch.js';
import { Watch, type Watcher, type WatchOptions } from '../watch.js';
import { ConnectionWatch } from './connection-watch.js';
import { Databases, ownConfigs } from './database.js';
import type { Command, ConnectionClass, MysqlConnection } from './mysql2.js';

export type { Watcher, WatchOptions } from '../watch.js';

/** What `import mysql from 'mysql2'` or `require('mysql2')` gives. */
export interface MysqlModule {
  readonly createConnection: (...args: never[]) => unknown;
  readonly createPool: (...args: never[]) => unknown;
}

type Method<This, Argument> = (this: This, argument: Argument) => unknown;
type Callback = (error: unknown, connection?: unknown) => unknown;

const PLACE = 'watchMysql()';
const IF_SILENT =
  'The application probably uses another copy of mysql2, or another driver. Run "npm ls mysql2", and pass the copy that it loads.';

/**
 * Makes tracked entries depend on what they read from MySQL or MariaDB, and writes invalidate them. It covers mysql2/promise
 * and the libraries that use mysql2, such as knex, Sequelize, TypeORM and Drizzle.
 *
 * @example
 * import mysql from 'mysql2';
 *
 * const manager = createCacheManager({ track: true });
 * watchMysql(manager, mysql);
 * const pool = mysql.createPool({ uri: process.env.DATABASE_URL }).promise();
 */
export function watchMysql(manager: CacheManager, mysql: MysqlModule, options: WatchOptions = {}): Watcher {
  const watch = new Watch(manager, options, PLACE, IF_SILENT);
  const { Connection, onConnection, onPool } = checkDriver(mysql);
  const databases = new Databases(watch, Connection);
  const watches = new WeakMap<MysqlConnection, ConnectionWatch>();

  function follow(connection: MysqlConnection, command: Command): void {
    if (ownConfigs.has(connection.config) || connection.config.isServer) return;
    if (!watches.has(connection)) watches.set(connection, new ConnectionWatch(databases, connection));
    watches.get(connection)!.ask(command);
  }
  const addCommand = (original: Method<MysqlConnection, Command>): Method<MysqlConnection, Command> =>
    function (command) {
      void orElse(() => follow(this, command), watch.onError);
      return original.call(this, command);
    };
  const refuseCommand = (original: Method<MysqlConnection, Command>): Method<MysqlConnection, Command> =>
    function (command) {
      currentReads()?.refuse('query-failed');
      return original.call(this, command);
    };
  const getConnection = (original: Method<object, Callback>): Method<object, Callback> =>
    function (callback) {
      const reads = currentReads();
      const settle: Callback = (error, connection) => {
        if (error) reads?.refuse('query-failed');
        return callback(error, connection);
      };
      // The pool asks again for a callback that has waited, from the context of another load.
      const bound = boundCallbacks.has(callback) ? callback : inOwnTask(settle);
      boundCallbacks.add(bound);
      return original.call(this, bound);
    };
  const boundCallbacks = new WeakSet<Callback>();

  return watch.start([
    patch(onConnection, 'addCommand', addCommand),
    patch(onConnection, '_addCommandClosedState', refuseCommand),
    patch(onPool, 'getConnection', getConnection),
  ]);
}

function checkDriver(mysql: unknown): { Connection: ConnectionClass; onConnection: object; onPool: object } {
  const { Connection, Pool, createQuery } = Object(mysql) as {
    Connection?: ConnectionClass;
    Pool?: ConnectionClass;
    createQuery?: (sql: string, values: [], callback: undefined, config: object) => Command;
  };
  const place = `the second argument of ${PLACE}`;
  if (!hasMethods(Connection?.prototype, 'addCommand') || !hasMethods(Pool?.prototype, 'getConnection'))
    throw badOption(
      place,
      mysql,
      "the module itself, from import mysql from 'mysql2', and not mysql2/promise, a pool or the package mysql",
    );
  if (
    !hasMethods(Connection!.prototype, '_addCommandClosedState') ||
    !hasMethods(createQuery?.('', [], undefined, {}), 'execute', 'doneInsert')
  )
    throw badOption(place, mysql, 'mysql2 version 3, as the statements of this version cannot be followed');
  return {
    Connection: Connection!,
    onConnection: ownerOf(Connection!.prototype as object, 'addCommand'),
    onPool: ownerOf(Pool!.prototype as object, 'getConnection'),
  };
}
