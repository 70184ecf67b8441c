import { KeepfreshError } from '../../support/errors.js';
import { noop } from '../../support/maybe.js';
import { SqlCatalog } from '../sql/sql-catalog.js';
import { Statements } from '../sql/statement.js';
import type { Watch } from '../watch.js';
import { pollUntil } from '../watch.js';
import type { Ask, ConnectionClass, MysqlConfig } from './mysql2.js';
import { type Definitions, readDefinitions } from './schema-reader.js';

/** The settings of the connections that the watcher has made, which it does not watch. */
export const ownConfigs = new WeakSet<object>();

const TIMEOUT_MS = 10_000;

/** The databases that one watcher has seen. */
export class Databases {
  readonly statements = new Statements('mysql');
  private readonly known = new Map<string, Database>();

  constructor(
    readonly watch: Watch,
    private readonly Connection: ConnectionClass,
  ) {}

  /** `name` is empty for a connection without a default database. */
  of(config: MysqlConfig, name: string): Database {
    // Each user sees another part of the catalog.
    const address = JSON.stringify([config.host, config.port, config.socketPath, config.user, name]);
    const database = this.known.get(address) ?? new Database(this.watch, this.Connection, config, name);
    this.known.set(address, database);
    // The newest has the password that works.
    database.config = config;
    return database;
  }
}

export class Database extends SqlCatalog<Definitions> {
  /** `config` is that of a connection of the application's, which the watcher's own connections get. */
  constructor(
    watch: Watch,
    private readonly Connection: ConnectionClass,
    public config: MysqlConfig,
    private readonly name: string,
  ) {
    super(watch, name);
  }

  /** Resolves once the server has no statement of that connection left to finish. */
  untilIdle(threadId: number | null): Promise<void> {
    const running = `SELECT 1 FROM information_schema.PROCESSLIST WHERE ID = ${Number(threadId)} AND COMMAND <> 'Sleep'`;
    return pollUntil(this.watch, async () => (await this.connected((ask) => ask(running))).length === 0);
  }

  protected async read(): Promise<Definitions> {
    const { ignored, tracker } = this.watch;
    const definitions = await this.connected((ask) => readDefinitions(ask, ignored));
    const message =
      `MySQL hides the triggers of database "${this.name}" from the user "${this.config.user}", so what they write invalidates nothing. ` +
      'Grant that user the TRIGGER privilege on the database.';
    if (definitions.hidesTriggers)
      tracker.host.reportOnce(message, () => new KeepfreshError('KEEPFRESH_NOT_TRACKED', message));
    return definitions;
  }

  /** On a connection of its own, which is outside the application's pool and transactions, and is closed again. */
  private async connected<T>(work: (ask: Ask) => Promise<T>): Promise<T> {
    if (typeof this.config.stream === 'object') throw new Error('the connection has a stream of its own');
    const own = { database: this.name || undefined, pool: undefined, queryFormat: undefined, namedPlaceholders: false };
    const config = Object.assign(Object.create(Reflect.getPrototypeOf(this.config)) as MysqlConfig, this.config, own);
    ownConfigs.add(config);
    const connection = new this.Connection({ config }).on('error', noop);
    const typeCast = (field: { string(encoding: string): unknown }): unknown => field.string('utf8');
    const ask: Ask = (sql) =>
      new Promise((resolve, reject) => {
        const options = { sql, rowsAsArray: true, nestTables: false, typeCast, timeout: TIMEOUT_MS };
        connection.query(options, (error, rows) => (error ? reject(error) : resolve(rows)));
      });
    try {
      const result = await work(ask);
      connection.end(noop);
      return result;
    } catch (error) {
      connection.destroy();
      throw error;
    }
  }
}
