import { isPromise, type MaybePromise, noop } from '../../support/maybe.js';
import { withReads } from '../context.js';
import { Database, type OwnQuery } from '../postgres/database.js';
import type { Schema } from '../sql/schema.js';
import type { SchemaSource } from '../sql/sql-operation.js';
import type { Statement } from '../sql/statement.js';
import { pollUntil, type Watch } from '../watch.js';
import { Connection } from './connection.js';
import type { Backend, Query, Sql } from './driver.js';

/** The connections of one instance of postgres.js, and its database. */
export class Pool implements SchemaSource {
  readonly database: Database;
  /** The queries that the watcher has made, which it does not watch. */
  readonly ownQueries = new WeakSet<Query>();
  /** The queries that may begin a transaction, and have not ended. */
  readonly beginning = new Set<Query>();
  private readonly connections = new WeakMap<Backend, Connection>();
  private readonly inTransaction = new Set<Connection>();

  constructor(
    private readonly watch: Watch,
    private readonly sql: Sql,
  ) {
    // An instance cannot make a connection outside its pool.
    this.database = new Database(watch, sql.options.database, (query) => this.ask(query()));
  }

  /** Whether a query of the watcher's would wait for the application's transaction, or even become a part of it. */
  private get isTaken(): boolean {
    return this.beginning.size + this.inTransaction.size >= this.sql.options.max;
  }

  schemaFor(statement: Statement): MaybePromise<Schema | undefined> {
    const schema = this.database.schemaFor(statement);
    return isPromise(schema) && this.isTaken ? undefined : schema;
  }

  connectionOf(backend: Backend): Connection {
    const known = this.connections.get(backend);
    if (known?.pid === backend.pid) return known;
    if (known) this.drop(known);
    return this.connections.set(backend, new Connection(this.database, backend.pid)).get(backend)!;
  }

  /** After a statement has ended on it. */
  noteState(connection: Connection): void {
    if (connection.isInTransaction) this.inTransaction.add(connection);
    else this.inTransaction.delete(connection);
  }

  /** The driver does not say which has closed. If it had a transaction, values must not bypass the cache for that forever. */
  async noteClosed(): Promise<void> {
    const open = [...this.inTransaction];
    if (this.sql.options.max === 1) return open.forEach((connection) => this.drop(connection));
    if (!open.some(({ session }) => session.hasWritten)) return;
    const rows = await withReads(undefined, () => this.ask({ text: 'SELECT pid FROM pg_stat_activity' })).catch(noop);
    const alive = new Set(rows?.map(({ pid }) => Number(pid)));
    // It is not dropped, as a pooler such as PgBouncer invents the process ids. Its next statement makes it count again.
    for (const connection of rows ? open : []) {
      if (alive.has(connection.pid!)) continue;
      this.inTransaction.delete(connection);
      this.watch.tracker.openWrites.delete(connection.session);
    }
  }

  private drop(connection: Connection): void {
    connection.drop();
    this.inTransaction.delete(connection);
  }

  private async ask({ text, values = [], types }: OwnQuery): Promise<Record<string, unknown>[]> {
    while (this.isTaken && this.watch.isOn) await pollUntil(this.watch, async () => !this.isTaken);
    if (!this.watch.isOn) throw new Error('the watcher is closed');
    // As bytes, which the instance's parsers and its transforms of values leave alone.
    const query = this.sql.unsafe(text, values).raw();
    this.ownQueries.add(query);
    const result = await query;
    const parse = types?.getTypeParser() ?? String;
    const valueOf = (bytes: unknown): unknown => (bytes === null ? null : parse(String(bytes)));
    // A transform such as postgres.pascal has changed their case.
    const names = result.columns?.map(({ name }) => name.toLowerCase()) ?? [];
    return result.map((row) => Object.fromEntries(names.map((name, at) => [name, valueOf(row[at])])));
  }
}
