import type { CacheManager } from '../../cache/options/types.js';
import { holdResponse, watchArrivals } from '../../http/request/arrival.js';
import { badOption, hasMethods } from '../../support/options.js';
import { patch } from '../sql/patch.js';
import { Watch, type Watcher, type WatchOptions } from '../watch.js';
import { DatabaseWatch, type SqliteDatabase } from './database-watch.js';
import type { Ask } from './definition.js';
import { DriverPatch } from './driver-patch.js';

export type { Watcher, WatchOptions } from '../watch.js';
export type { SqliteDatabase } from './database-watch.js';

type AnyMethod = (this: object, ...args: unknown[]) => unknown;

interface Prepared {
  all(): Record<string, unknown>[];
  finalize?(): void;
}

const PLACE = 'watchSqlite()';
const IF_SILENT =
  'It watches one connection, and the application probably queries another. Pass the database object that it uses.';
const TRANSACTION_KINDS = ['default', 'deferred', 'immediate', 'exclusive'];

/**
 * Records what tracked loads read from one SQLite connection, and invalidates their entries when a write on it changes that.
 * Call it before you prepare statements.
 *
 * @example
 * import Database from 'libsql';
 *
 * const manager = createCacheManager({ track: true });
 * watchSqlite(manager, new Database('app.db'));
 */
export function watchSqlite(manager: CacheManager, database: SqliteDatabase, options: WatchOptions = {}): Watcher {
  const watch = new Watch(manager, options, PLACE, IF_SILENT);
  const statements = statementsOf(database);
  const connection = new DatabaseWatch(watch, database, askerFor(database), holdResponse);
  // The calls cannot wait for a store elsewhere, so the response of their request must.
  if (!watch.tracker.isLocal) watch.tracker.followRequests();
  watchArrivals();

  const exec =
    (original: AnyMethod): AnyMethod =>
    (...args) =>
      connection.run(String(args[0]), () => original.apply(database, args));
  // better-sqlite3 begins and commits these by statements of its own.
  const settling = (run: AnyMethod): AnyMethod =>
    function (...args) {
      try {
        return run.apply(this, args);
      } finally {
        connection.settle();
      }
    };
  const transaction =
    (make: AnyMethod): AnyMethod =>
    (...args) => {
      const made = make.apply(database, args) as AnyMethod & Record<string, AnyMethod>;
      const kinds = TRANSACTION_KINDS.filter((kind) => made[kind]).map(
        (kind) => [kind, settling(made[kind]!)] as const,
      );
      return Object.assign(settling(made), Object.fromEntries(kinds), { database });
    };

  return watch.start([
    DriverPatch.watch(database, statements, connection),
    patch(database, 'exec', exec),
    ...(hasMethods(database, 'transaction') ? [patch(database, 'transaction', transaction)] : []),
    // A connection that closes has rolled its transaction back.
    ...(hasMethods(database, 'close')
      ? [
          patch<AnyMethod>(
            database,
            'close',
            (close) =>
              (...args) => (connection.closed(), close.apply(database, args)),
          ),
        ]
      : []),
    () => connection.closed(),
  ]);
}

/** The prototype of the database's statements. */
function statementsOf(database: SqliteDatabase): object {
  const sample = hasMethods(database, 'prepare', 'exec') ? (database.prepare('SELECT 1') as Prepared) : undefined;
  // The package sqlite3 has the same methods, with callbacks.
  if (hasMethods(sample, 'run', 'get', 'all') && !sample!.finalize) return Reflect.getPrototypeOf(sample!)!;
  sample?.finalize?.();
  const wanted =
    'an open database of libsql, better-sqlite3 or node:sqlite, with the synchronous API. The package sqlite3 cannot be watched';
  throw badOption(`the second argument of ${PLACE}`, database, wanted);
}

/** The schema's version is asked for before each write, so that statement is kept. */
function askerFor(database: SqliteDatabase): Ask {
  let version: Prepared | undefined;
  return (sql) => {
    if (sql !== 'PRAGMA schema_version') return (database.prepare(sql) as Prepared).all();
    version ??= database.prepare(sql) as Prepared;
    return version.all();
  };
}
