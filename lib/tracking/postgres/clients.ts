import { andThen, type MaybePromise } from '../../support/maybe.js';
import type { Footprint } from '../footprint.js';
import { deferHandoffs } from '../listeners.js';
import { SqlOperation } from '../sql/sql-operation.js';
import { Statements } from '../sql/statement.js';
import type { Watch } from '../watch.js';
import { ConnectionWatch } from './connection-watch.js';
import { Database } from './database.js';
import { ownClients, OwnConnections } from './own-connections.js';
import type { PgClient, PgClientClass } from './pg.js';

/** A write that waits for a connection. What it reads counts once it is sent, as another operation. */
class AnnouncedWrite extends SqlOperation {
  override footprint(): MaybePromise<Footprint> {
    return andThen(super.footprint(), (footprint) => ({ ...footprint, reads: [] }));
  }
}

/** The clients that one watcher has seen, and their databases. */
export class Clients {
  private readonly statements = new Statements('postgres');
  private readonly databases = new Map<string, { readonly database: Database; readonly own: OwnConnections }>();
  private readonly watches = new WeakMap<PgClient, ConnectionWatch>();

  constructor(
    private readonly watch: Watch,
    private readonly Client: PgClientClass,
  ) {}

  watchOf(client: PgClient): ConnectionWatch | undefined {
    const { watches } = this;
    const known = watches.get(client);
    if (known || !client.connection || ownClients.has(client)) return known;
    const { database, own } = this.databaseOf(client);
    // The newest has the password that works.
    if (own.model.connectionParameters.user !== client.connectionParameters.user) own.getPassword = undefined;
    if (typeof client.password === 'function') own.getPassword = client.password;
    own.model = client;
    deferHandoffs(client, () => client.release === undefined);
    return watches.set(client, new ConnectionWatch(this.statements, database, client, client.connection)).get(client);
  }

  /** A pool still has the function that gives the password, though its clients may have connected before the watcher. */
  notePool(password: unknown, [client]: readonly PgClient[] = []): void {
    if (typeof password !== 'function' || !client || !this.watchOf(client)) return;
    const { own } = this.databaseOf(client);
    if (own.model.connectionParameters.user === client.connectionParameters.user) own.getPassword = password;
  }

  /** Tells the running load of a write that it has asked a pool for. `client` is any of that pool's. */
  announce(text: string, client: PgClient | undefined): void {
    const database = client && this.watchOf(client)?.database;
    const statement = this.statements.of(text, database?.latest?.backslashes);
    if (statement.writes.size === 0 && !statement.isUnknown) return;
    const operation = new AnnouncedWrite(statement, database ?? { schemaFor: () => undefined });
    operation.reads?.addOperation(operation);
  }

  private databaseOf(client: PgClient): { readonly database: Database; readonly own: OwnConnections } {
    const { host, port, database: name } = client.connectionParameters;
    const address = JSON.stringify([host, port, name]);
    if (!this.databases.has(address)) {
      const own = new OwnConnections(this.Client, client);
      this.databases.set(address, { own, database: new Database(this.watch, name, (query) => own.ask(query)) });
    }
    return this.databases.get(address)!;
  }
}
