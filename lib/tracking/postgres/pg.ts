/** The parts of pg that the watcher uses. `connection` is as public as cursors and COPY streams need it to be. */
export interface PgConnection {
  readonly parsedStatements: Readonly<Record<string, string | undefined>>;
  readonly submittedNamedStatements?: Readonly<Record<string, string | undefined>>;
  readonly stream?: { readonly remotePort?: number };
  emit(event: string, message?: PgMessage): boolean;
}

export interface PgMessage {
  /** Of a command that has ended, such as `COMMIT`. */
  readonly text?: string;
  /** Of the transaction: none, open or failed. */
  readonly status?: 'I' | 'T' | 'E';
  readonly code?: string;
  /** The columns of a result, or the values of one row of it, and that message's size. */
  readonly fields?: readonly unknown[];
  readonly length?: number;
  /** Of a setting that the server reports. */
  readonly parameterName?: string;
  readonly parameterValue?: string;
}

export interface PgColumn {
  readonly name: string;
  readonly format: 'text' | 'binary';
}

/** What a statement is run with. */
export interface PgBinding {
  readonly statement?: string;
  readonly values?: readonly unknown[];
  readonly binary?: boolean;
}

/** A query in a client's queue: pg's own, a cursor or a stream. */
export interface PgQuery {
  readonly text?: string;
  readonly name?: string;
  readonly cursor?: { readonly text?: string };
  submit(connection: PgConnection): unknown;
}

export interface PgClient {
  readonly connection?: PgConnection;
  readonly connectionParameters: {
    readonly host: string;
    readonly port: number;
    readonly database: string;
    readonly user: string;
    readonly query_timeout?: unknown;
  };
  readonly password: unknown;
  readonly ssl: unknown;
  readonly processID: number | null;
  readonly readyForQuery?: boolean;
  /** Set by pg's own pool. */
  readonly release?: unknown;
  /** It has the second name up to version 8.16. */
  readonly _queryQueue?: readonly PgQuery[];
  readonly queryQueue?: readonly PgQuery[];
  /** In pipeline mode. */
  readonly _sentQueryQueue?: readonly PgQuery[];
  readonly _activeQuery?: PgQuery | null;
  readonly _queryable?: boolean;
  readonly _ending?: boolean;
  connect(): Promise<unknown>;
  query(config: unknown): Promise<{ rows: unknown[] }>;
  end(): Promise<unknown>;
  on(event: 'error', listener: () => void): unknown;
}

export type PgClientClass = new (config: object) => PgClient;
