import { noop } from '../../support/maybe.js';
import type { OwnQuery } from './database.js';
import type { PgClient, PgClientClass } from './pg.js';

/** The clients that the watcher has made, which it does not watch. */
export const ownClients = new WeakSet<object>();

/** Runs the watcher's queries on one database through pg. */
export class OwnConnections {
  /** pg replaces a function that gives the password with its first result, which may expire. */
  getPassword: unknown;

  /** `model` is a client of the application's, whose settings the watcher's own connections get. */
  constructor(
    private readonly Client: PgClientClass,
    public model: PgClient,
  ) {}

  /** On a connection of its own, which is outside the application's pool and transactions, and is closed again. */
  async ask(query: () => OwnQuery): Promise<unknown[]> {
    const { connectionParameters, ssl, connection } = this.model;
    const port = connection?.stream?.remotePort;
    if (port !== undefined && port !== connectionParameters.port)
      throw new Error('the client connects through a stream of its own');
    const password = this.getPassword ?? this.model.password;
    const limits = { connectionTimeoutMillis: 5000, query_timeout: 10_000, statement_timeout: false, binary: false };
    const client = new this.Client({ ...connectionParameters, password, ssl, ...limits });
    ownClients.add(client);
    client.on('error', noop);
    try {
      await client.connect();
      return (await client.query(query())).rows;
    } finally {
      client.end().catch(noop);
    }
  }
}
