import type { CacheManager } from '../../cache/options/types.js';
import { orElse } from '../../support/maybe.js';
import { badOption, hasMethods } from '../../support/options.js';
import { bindReads, currentReads } from '../context.js';
import { inOwnTask } from '../listeners.js';
import { type Method, patch } from '../sql/patch.js';
import { Watch, type Watcher, type WatchOptions } from '../watch.js';
import { Clients } from './clients.js';
import { ownClients } from './own-connections.js';
import type { PgClient, PgClientClass } from './pg.js';

export type { Watcher, WatchOptions } from '../watch.js';

/** What `import pg from 'pg'` or `require('pg')` gives. */
export interface PgModule {
  readonly Client: abstract new (...args: never[]) => unknown;
  readonly Pool: abstract new (...args: never[]) => unknown;
}

interface PgPool {
  readonly options: { readonly password?: unknown };
  readonly _clients?: readonly PgClient[];
}

const PLACE = 'watchPostgres()';
const IF_SILENT =
  'The application probably uses another copy of pg, or another driver. Run "npm ls pg", and pass the copy that it loads.';

/**
 * Records what tracked loads read through pg, and invalidates their entries when a write through pg changes it. It covers
 * every client and pool of that copy of pg, and so the ORMs that use it.
 *
 * @example
 * import pg from 'pg';
 *
 * const manager = createCacheManager({ track: true });
 * watchPostgres(manager, pg, { ignore: ['sessions'] });
 */
export function watchPostgres(manager: CacheManager, pg: PgModule, options: WatchOptions = {}): Watcher {
  const watch = new Watch(manager, options, PLACE, IF_SILENT);
  const { Client, Pool } = checkDriver(pg);
  const clients = new Clients(watch, Client as unknown as PgClientClass);
  /** Whether the query that is being asked for has a time limit. */
  let hasTimeout = false;

  const query = (original: Method<PgClient>): Method<PgClient> =>
    function (...args) {
      if (this._queryable === false || this._ending) currentReads()?.refuse('query-failed');
      hasTimeout = Boolean((args[0] as { query_timeout?: unknown } | undefined)?.query_timeout);
      return original.apply(this, args);
    };
  // pg calls this as soon as it has queued a query, whatever has wrapped `query` and changed its text.
  const pulse = (original: Method<PgClient>): Method<PgClient> =>
    function () {
      const last = (this._queryQueue ?? this.queryQueue)!.at(-1);
      if (last)
        void orElse(
          () => clients.watchOf(this)?.ask(last, hasTimeout || Boolean(this.connectionParameters.query_timeout)),
          watch.onError,
        );
      return original.call(this);
    };
  const connect = (original: Method<PgClient>): Method<PgClient> =>
    function (callback) {
      if (ownClients.has(this)) return original.call(this, callback);
      void orElse(() => clients.watchOf(this), watch.onError);
      return watchAttempt(callback, (own) => original.call(this, own));
    };
  const checkOut = (original: Method<PgPool>): Method<PgPool> =>
    function (callback) {
      clients.notePool(this.options.password, this._clients);
      if (!currentReads())
        return original.call(this, typeof callback === 'function' ? bindReads(callback as () => unknown) : callback);
      if (typeof callback === 'function')
        return watchAttempt(inOwnTask(callback as () => unknown), (own) => original.call(this, own));
      return new Promise((resolve, reject) => {
        const settle = (error: Error | undefined, client: unknown): void => (error ? reject(error) : resolve(client));
        void Promise.resolve(watchAttempt(inOwnTask(settle), (own) => original.call(this, own))).catch(reject);
      });
    };
  // The pool sends it only once it has a connection. A handler that does not wait for its write has responded by then.
  const poolQuery = (original: Method<PgPool>): Method<PgPool> =>
    function (...args) {
      const text = typeof args[0] === 'string' ? args[0] : (args[0] as { text?: unknown } | undefined)?.text;
      if (typeof text === 'string' && currentReads())
        void orElse(() => clients.announce(text, this._clients?.[0]), watch.onError);
      return original.apply(this, args);
    };

  const [onClient, onPool] = [Client.prototype as object, Pool.prototype as object];
  return watch.start([
    patch(onClient, 'query', query),
    patch(onClient, '_pulseQueryQueue', pulse),
    patch(onClient, 'connect', connect),
    patch(onPool, 'connect', checkOut),
    patch(onPool, 'query', poolQuery),
  ]);
}

function checkDriver(pg: unknown): PgModule {
  const { Client, Pool } = Object(pg) as Partial<PgModule>;
  const place = `the second argument of ${PLACE}`;
  if (!hasMethods(Client?.prototype, 'query', 'connect') || !hasMethods(Pool?.prototype, 'connect', 'query'))
    throw badOption(place, pg, "the module itself, from import pg from 'pg', and not a pool or client");
  if (!hasMethods(Client!.prototype, '_pulseQueryQueue') || hasMethods(Client!.prototype, '_hasActiveQuery'))
    throw badOption(
      place,
      pg,
      'pg 8 with its JavaScript client, as the statements of pg.native and other drivers cannot be seen',
    );
  return { Client: Client!, Pool: Pool! };
}

/** A load whose attempt to connect has failed may respond with a fallback, which must not be stored. */
function watchAttempt(callback: unknown, connect: (callback?: unknown) => unknown): unknown {
  const reads = currentReads();
  if (!reads) return connect(callback);
  if (typeof callback === 'function') {
    return connect((error: unknown, ...rest: unknown[]): unknown => {
      if (error) reads.refuse('query-failed');
      return (callback as (...args: unknown[]) => unknown)(error, ...rest);
    });
  }
  return (connect() as Promise<unknown>).then(undefined, (error: unknown) => {
    reads.refuse('query-failed');
    throw error;
  });
}
