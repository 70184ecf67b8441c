import type { CacheManager } from '../../cache/options/types.js';
import { noop, orElse } from '../../support/maybe.js';
import { badOption, hasMethods } from '../../support/options.js';
import { withReads } from '../context.js';
import { patch } from '../sql/patch.js';
import { Statements } from '../sql/statement.js';
import { Watch, type Watcher, type WatchOptions } from '../watch.js';
import { instanceKeyOf, type Query, settlersOf, type Sql } from './driver.js';
import { Pool } from './pool.js';
import { type QueryHost, QueryWatch, watchBatch } from './query-watch.js';

export type { Watcher, WatchOptions } from '../watch.js';

/** What `postgres(url)` gives. */
export interface PostgresJsInstance {
  readonly options: object;
  readonly unsafe: (...args: never[]) => unknown;
}

const PLACE = 'watchPostgresJs()';
const IF_SILENT = 'The application probably uses another instance of postgres.js. Pass the one that it queries with.';

/**
 * Makes tracked entries depend on what they read through one instance of postgres.js, and writes through it invalidate
 * them. That includes its transactions and reserved connections, and Drizzle on top of it.
 *
 * @example
 * import postgres from 'postgres';
 * import { createCacheManager } from 'keepfresh';
 * import { watchPostgresJs } from 'keepfresh/postgres-js';
 *
 * const sql = postgres();
 * const manager = createCacheManager({ track: true });
 * watchPostgresJs(manager, sql, { ignore: ['sessions'] });
 */
export function watchPostgresJs(manager: CacheManager, sql: PostgresJsInstance, options: WatchOptions = {}): Watcher {
  const watch = new Watch(manager, options, PLACE, IF_SILENT);
  const sample = sampleQueryOf(sql);
  const instance = sql as unknown as Sql;
  const pool = new Pool(watch, instance);
  const host: QueryHost = { watch, pool, options: instance.options, statements: new Statements('postgres'), queued: 0 };
  const instanceKey = instanceKeyOf(sample);

  const follow = (query: Query): unknown =>
    query.parts ? watchBatch(host, query, query.parts) : new QueryWatch(host, query);
  // All instances share this method. It runs a query the first time that it is called.
  const handle = (original: (this: Query) => unknown): typeof original =>
    function () {
      if (this.executed || instanceKeyOf(this) !== instanceKey || this.onlyDescribe || pool.ownQueries.has(this))
        return original.call(this);
      void orElse(() => follow(this), watch.onError);
      // A connection that the driver opens for it will serve other loads too.
      return withReads(undefined, () => original.call(this));
    };
  const onClose = (original: (...args: unknown[]) => unknown): typeof original =>
    function (...args) {
      void orElse(() => pool.noteClosed(), watch.onError);
      return original(...args);
    };

  instance.options.onclose ??= noop;
  return watch.start([
    patch(Object.getPrototypeOf(sample), 'handle', handle),
    patch(instance.options, 'onclose', onClose),
  ]);
}

/** A query that is never run. Its class is not exported. */
function sampleQueryOf(sql: unknown): Query {
  const place = `the second argument of ${PLACE}`;
  if (!hasMethods(sql, 'unsafe', 'begin', 'end'))
    throw badOption(place, sql, 'the instance that postgres(url) returns, and not the module or a transaction');
  const query = (sql as Sql).unsafe('', []);
  const fits = hasMethods(query, 'handle', ...settlersOf(query)) && 'state' in query && 'executed' in query;
  if (!fits || instanceKeyOf(query) === undefined)
    throw badOption(place, sql, 'an instance of postgres.js 3.4 or 4, as the queries of other versions cannot be seen');
  return query;
}
