import type { Ticket } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { after, monotonicNow, systemClock } from '../../support/clock.js';
import { causedBy } from '../../support/errors.js';
import { deferred, type MaybePromise, noop } from '../../support/maybe.js';
import { withReads } from '../context.js';
import { SCHEMA } from '../names.js';
import { EVERYTHING, type Footprint, type Schema } from '../sql/schema.js';
import type { Statement } from '../sql/statement.js';
import type { NameHistory, Tracker } from '../tracker.js';
import { CATALOG_QUERY, type CatalogRow, schemaFrom } from './catalog-query.js';
import type { PgClient, PgClientClass } from './pg.js';

/** How long the application's query may wait for the catalog. Without it, everything counts as all tables. */
const PATIENCE_MS = 2000;
/** The catalog is read again behind the queries after this long, for what other programs have changed. */
const MAX_AGE_MS = 60_000;
const RETRY_MS = 5000;
const MAX_ABSENT = 2000;

/** The clients that the watcher has made, which it does not watch. */
export const ownClients = new WeakSet<object>();

/** One database that the application is connected to, and its schema. */
export class Database {
  private loaded: { readonly schema: Schema; readonly ticket: Ticket | undefined; at: number } | undefined;
  private loading: Promise<void> | undefined;
  private retryAt = 0;
  private version = 0;
  /** Names that look like a relation or a call, and that a newer catalog did not have either. */
  private readonly absent = new Set<string>();

  /** `model` is a client of the application's, whose settings the watcher's own connections get. */
  constructor(
    private readonly tracker: Tracker,
    private readonly Client: PgClientClass,
    public model: PgClient,
    private readonly ignored: ReadonlySet<string>,
  ) {}

  /** Whether an instance that shares the store has changed the schema, as far as this one has heard. */
  get isOutdated(): boolean {
    const ticket = this.loaded?.ticket;
    return ticket !== undefined && this.history.partition.overtaken(ticket, SCHEMA, []);
  }

  footprintOf(statement: Statement): MaybePromise<Footprint> {
    if (statement.isUnknown) return EVERYTHING;
    if (this.isOutdated) this.forget();
    const { loaded } = this;
    if (loaded && monotonicNow() - loaded.at > MAX_AGE_MS) {
      loaded.at = monotonicNow();
      void this.load();
    }
    const known = loaded?.schema.known(statement);
    if (known) return known;
    if (loaded?.schema.missingFrom(statement).every((name) => this.absent.has(name)))
      return loaded.schema.footprintOf(statement);
    return this.afterLoad(statement);
  }

  forget(): void {
    this.loaded = undefined;
    this.loading = undefined;
    this.version++;
    this.absent.clear();
  }

  /** Resolves once the server no longer has this process, and so has ended whatever that was doing. */
  async untilGone(processID: number | null, isWanted: () => boolean): Promise<void> {
    const query = { text: 'SELECT 1 FROM pg_stat_activity WHERE pid = $1', values: [processID] };
    for (let pause = 20; isWanted(); pause = Math.min(pause * 1.5, 1000)) {
      if ((await this.ask(query).catch(() => [true])).length === 0) return;
      await new Promise<void>((resolve) => after(systemClock, pause, resolve));
    }
  }

  private get history(): NameHistory {
    return this.tracker.namesOf({ store: this.tracker.host.stores()[0]! });
  }

  private async afterLoad(statement: Statement): Promise<Footprint> {
    // A load that is under way may have begun before the missing name was made.
    const wasUnderWay = this.loading !== undefined;
    const timeout = deferred<boolean>();
    const cancel = after(systemClock, PATIENCE_MS, () => timeout.resolve(false), true);
    const isLoaded = await Promise.race([this.load().then(() => true), timeout.promise]).finally(cancel);
    const { loaded, absent } = this;
    if (!isLoaded) this.retryAt = monotonicNow() + RETRY_MS;
    if (!loaded || monotonicNow() < this.retryAt) return EVERYTHING;
    if (wasUnderWay) return this.footprintOf(statement);
    if (absent.size > MAX_ABSENT) absent.clear();
    for (const name of loaded.schema.missingFrom(statement)) absent.add(ownText(name));
    return loaded.schema.footprintOf(statement);
  }

  private load(): Promise<void> {
    if (monotonicNow() < this.retryAt) return Promise.resolve();
    const { version } = this;
    const read = async (): Promise<void> => {
      const asJson = { getTypeParser: () => JSON.parse };
      const ticket = await this.history.ticket(true);
      const [row] = await this.ask({ text: CATALOG_QUERY, types: asJson });
      if (version === this.version)
        this.loaded = { schema: schemaFrom(row as CatalogRow, this.ignored), ticket, at: monotonicNow() };
    };
    const failed = (error: unknown): void => {
      this.retryAt = monotonicNow() + RETRY_MS;
      const what = `the catalog of database "${this.model.connectionParameters.database}" could not be read, so each statement counts as all tables`;
      this.tracker.host.report(causedBy('KEEPFRESH_CATALOG_FAILED', what, error));
    };
    const ended = (): void => {
      if (version === this.version) this.loading = undefined;
    };
    this.loading ??= withReads(undefined, read).catch(failed).finally(ended);
    return this.loading;
  }

  /** On a connection of its own, which is outside the application's pool and transactions, and is closed again. */
  private async ask(query: object): Promise<unknown[]> {
    const { connectionParameters, password, ssl, connection } = this.model;
    const port = connection?.stream?.remotePort;
    if (port !== undefined && port !== connectionParameters.port)
      throw new Error('the client connects through a stream of its own');
    const limits = { connectionTimeoutMillis: 5000, query_timeout: 10_000, statement_timeout: false, binary: false };
    const client = new this.Client({ ...connectionParameters, password, ssl, ...limits });
    ownClients.add(client);
    client.on('error', noop);
    try {
      await client.connect();
      return (await client.query(query)).rows;
    } finally {
      client.end().catch(noop);
    }
  }
}
