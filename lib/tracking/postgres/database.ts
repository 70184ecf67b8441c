import { monotonicNow } from '../../support/clock.js';
import type { Schema } from '../sql/schema.js';
import { SqlCatalog } from '../sql/sql-catalog.js';
import { pollUntil, type Watch } from '../watch.js';
import { CATALOG_QUERY, type CatalogRow, schemaFrom } from './catalog-query.js';

/** A query of the watcher's own, in the form that pg takes. */
export interface OwnQuery {
  readonly text: string;
  readonly values?: readonly unknown[];
  readonly types?: { getTypeParser(): (text: string) => unknown };
}

/**
 * The connections that may still be at work on a write whose client has gone. A pooler such as PgBouncer invents the
 * process id, so any statement that began at about the right time counts too.
 */
const STILL_RUNNING = `SELECT 1 FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND (pid = $1 OR (
  datname = current_database() AND usename = session_user AND state <> 'idle'
  AND query_start > now() - make_interval(secs => $2) AND xact_start < now() - make_interval(secs => $3)))`;
/** For the way to the server. */
const SLACK_S = 1;

/** One database that the application is connected to. */
export class Database extends SqlCatalog<{ readonly schema: Schema; readonly backslashes: boolean }> {
  /** `ask` runs a query outside the application's transactions. It calls `query` once it is ready to send it. */
  constructor(
    watch: Watch,
    name: string,
    private readonly ask: (query: () => OwnQuery) => Promise<unknown[]>,
  ) {
    super(watch, name);
  }

  /** Resolves once the server has ended whatever a lost connection was sent, from `sentAt` on. */
  async untilGone(processID: number | null, sentAt: number): Promise<void> {
    const lostAt = monotonicNow();
    const values = (): unknown[] => [
      processID,
      (monotonicNow() - sentAt) / 1000 + SLACK_S,
      (monotonicNow() - lostAt) / 1000 - SLACK_S,
    ];
    await pollUntil(
      this.watch,
      async () => (await this.ask(() => ({ text: STILL_RUNNING, values: values() }))).length === 0,
    );
  }

  protected async read(): Promise<{ schema: Schema; backslashes: boolean }> {
    const asJson = { getTypeParser: () => JSON.parse };
    const [row] = (await this.ask(() => ({ text: CATALOG_QUERY, types: asJson }))) as [CatalogRow];
    return { schema: schemaFrom(row, this.watch.ignored), backslashes: row.backslashes };
  }
}
