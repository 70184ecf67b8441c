import type { CacheManager } from '../../cache/options/types.js';
import { holdResponse, watchArrivals } from '../../http/request/arrival.js';
import { noop } from '../../support/maybe.js';
import { badOption, hasMethods } from '../../support/options.js';
import { ALL_TABLES } from '../names.js';
import { parseIgnore, type Watcher, type WatchOptions } from '../sql/options.js';
import { patch } from '../sql/patch.js';
import { trackerOf } from '../tracker.js';
import { DatabaseWatch, type SqliteDatabase } from './database-watch.js';
import type { Ask } from './schema-reader.js';

export type { Watcher, WatchOptions } from '../sql/options.js';
export type { SqliteDatabase } from './database-watch.js';

type AnyMethod = (this: object, ...args: unknown[]) => unknown;

interface Prepared {
  /** better-sqlite3 has the first two, and node:sqlite the third. */
  readonly database?: object;
  readonly source?: string;
  readonly sourceSQL?: string;
  all(): Record<string, unknown>[];
}

const PLACE = 'watchSqlite()';
const RUNNERS = ['run', 'get', 'all', 'iterate'];
const TRANSACTION_KINDS = ['default', 'deferred', 'immediate', 'exclusive'];

/** Makes tracked entries depend on the tables that they read from this connection, and writes to it invalidate them. */
export function watchSqlite(manager: CacheManager, database: SqliteDatabase, options: WatchOptions = {}): Watcher {
  const tracker = trackerOf(manager, PLACE);
  const sample = hasMethods(database, 'prepare', 'exec') ? database.prepare('SELECT 1') : undefined;
  if (!hasMethods(sample, 'run', 'get', 'all')) {
    throw badOption(
      `the second argument of ${PLACE}`,
      database,
      'an open database of libsql, better-sqlite3 or node:sqlite, with the synchronous API',
    );
  }
  const ask: Ask = (sql) => (database.prepare(sql) as Prepared).all();
  const watch = new DatabaseWatch(tracker, database, ask, parseIgnore(options, PLACE), holdResponse);
  // The calls cannot wait for a store elsewhere, so the response of their request must.
  if (tracker.host.stores().some((store) => !store.inProcess)) tracker.followRequests();
  watchArrivals();

  /** The SQL of each statement of this connection, and `false` for those of others. */
  const texts = new WeakMap<object, string | false>();
  const prepare = (original: AnyMethod): AnyMethod =>
    function (...args) {
      const statement = original.apply(this, args) as object;
      texts.set(statement, this === database && String(args[0]));
      return statement;
    };
  const runner =
    (name: string) =>
    (original: AnyMethod): AnyMethod =>
      function (...args) {
        const { database: owner = database, source, sourceSQL } = this as Prepared;
        const text = texts.get(this) ?? (owner === database && (source ?? sourceSQL));
        if (text === false) return original.apply(this, args);
        const result = watch.run(text, () => original.apply(this, args));
        return name === 'iterate' ? watchIterator(result as Iterator<unknown>, () => watch.run(text, noop)) : result;
      };
  // better-sqlite3 begins and commits these by statements of its own.
  const settling = (run: AnyMethod): AnyMethod =>
    function (...args) {
      try {
        return run.apply(this, args);
      } finally {
        watch.settle();
      }
    };

  const statements = Reflect.getPrototypeOf(sample as object)!;
  const undo = [
    patch(holderOf(database, 'prepare'), 'prepare', prepare),
    patch<AnyMethod>(
      database,
      'exec',
      (exec) =>
        (...args) =>
          watch.run(String(args[0]), () => exec.apply(database, args)),
    ),
    ...RUNNERS.filter((name) => hasMethods(statements, name)).map((name) => patch(statements, name, runner(name))),
  ];
  if (hasMethods(database, 'transaction')) {
    const transaction =
      (make: AnyMethod): AnyMethod =>
      (...args) => {
        const made = make.apply(database, args) as AnyMethod & Record<string, AnyMethod>;
        const kinds = TRANSACTION_KINDS.filter((kind) => made[kind]).map(
          (kind) => [kind, settling(made[kind]!)] as const,
        );
        return Object.assign(settling(made), Object.fromEntries(kinds), { database });
      };
    undo.push(patch(database, 'transaction', transaction));
  }

  return {
    async close() {
      if (undo.length === 0) return;
      for (const step of undo.splice(0)) step();
      await tracker.change([ALL_TABLES]);
    },
  };
}

function holderOf(instance: object, method: string): object {
  return Object.hasOwn(instance, method) ? instance : holderOf(Reflect.getPrototypeOf(instance)!, method);
}

/** The statement runs as it is iterated, and a write is committed when that ends. */
function watchIterator(iterator: Iterator<unknown>, onEnd: () => void): Iterator<unknown> {
  const step = (name: 'next' | 'return') => (): IteratorResult<unknown> => {
    let result: IteratorResult<unknown> | undefined;
    try {
      result = iterator[name]?.() ?? { done: true, value: undefined };
      return result;
    } finally {
      if (result?.done !== false) onEnd();
    }
  };
  const own = {
    next: { value: step('next') },
    return: { value: step('return') },
    [Symbol.iterator]: { value: () => watched },
  };
  const watched = Object.create(iterator, own) as Iterator<unknown>;
  return watched;
}
