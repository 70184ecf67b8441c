import type { CacheManager } from '../../cache/options/types.js';
import { badOption, hasMethods } from '../../support/options.js';
import { bindReads } from '../context.js';
import { ALL_TABLES } from '../names.js';
import { parseIgnore, type Watcher, type WatchOptions } from '../sql/options.js';
import { patch } from '../sql/patch.js';
import { Statements } from '../sql/statement.js';
import { trackerOf } from '../tracker.js';
import { ConnectionWatch, type Watching } from './connection-watch.js';
import { Database, ownClients } from './database.js';
import type { PgClient, PgClientClass } from './pg.js';

export type { Watcher, WatchOptions } from '../sql/options.js';

/** What `import pg from 'pg'` or `require('pg')` gives. */
export interface PgModule {
  readonly Client: abstract new (...args: never[]) => unknown;
  readonly Pool: abstract new (...args: never[]) => unknown;
}

interface QueryConfig {
  readonly text?: string;
  readonly name?: string;
  /** Of a query stream. */
  readonly cursor?: { readonly text?: string };
}

type AnyMethod = (this: PgClient, ...args: unknown[]) => unknown;

const PLACE = 'watchPostgres()';

/** Makes tracked entries depend on the tables that they read through pg, and writes through pg invalidate them. */
export function watchPostgres(manager: CacheManager, pg: PgModule, options: WatchOptions = {}): Watcher {
  const tracker = trackerOf(manager, PLACE);
  const { Client, Pool } = Object(pg) as Partial<PgModule>;
  if (!hasMethods(Client?.prototype, 'query', 'connect') || !hasMethods(Pool?.prototype, 'connect')) {
    throw badOption(
      `the second argument of ${PLACE}`,
      pg,
      "the module itself, from import pg from 'pg', and not a pool or client",
    );
  }
  const ignored = parseIgnore(options, PLACE);
  const watching: Watching = { tracker, statements: new Statements('postgres'), isOn: true };
  const databases = new Map<string, Database>();
  const watches = new WeakMap<PgClient, ConnectionWatch>();

  function watchOf(client: PgClient): ConnectionWatch | undefined {
    if (watches.has(client) || !client.connection || ownClients.has(client)) return watches.get(client);
    const { host, port, database: name } = client.connectionParameters;
    const address = JSON.stringify([host, port, name]);
    const database =
      databases.get(address) ?? new Database(tracker, Client as unknown as PgClientClass, client, ignored);
    // The newest has the password that works.
    database.model = client;
    databases.set(address, database);
    return watches.set(client, new ConnectionWatch(watching, database, client, client.connection)).get(client);
  }

  const undo = [
    patch<AnyMethod>(
      Client!.prototype as object,
      'query',
      (query) =>
        function (...args) {
          const watch = watchOf(this);
          const config = (typeof args[0] === 'string' ? { text: args[0] } : Object(args[0])) as QueryConfig;
          watch?.ask(config.text ?? config.cursor?.text ?? watch.textOf(config.name));
          return query.apply(this, args);
        },
    ),
    // A caller who waits for a connection is called back by the one who frees it.
    patch<AnyMethod>(
      Pool!.prototype as object,
      'connect',
      (connect) =>
        function (callback) {
          return connect.call(this, typeof callback === 'function' ? bindReads(callback as () => unknown) : callback);
        },
    ),
  ];

  return {
    async close() {
      if (!watching.isOn) return;
      watching.isOn = false;
      for (const step of undo) step();
      await tracker.change([ALL_TABLES]);
    },
  };
}
