/** The parts of pg that the watcher uses. `connection` is as public as cursors and COPY streams need it to be. */
export interface PgConnection {
  readonly parsedStatements: Readonly<Record<string, string | undefined>>;
  readonly stream?: { readonly remotePort?: number };
  emit(event: string, message?: PgMessage): boolean;
}

export interface PgMessage {
  /** Of a command that has ended, such as `COMMIT`. */
  readonly text?: string;
  /** Of the transaction: none, open or failed. */
  readonly status?: 'I' | 'T' | 'E';
  readonly code?: string;
  readonly severity?: string;
}

export interface PgClient {
  readonly connection?: PgConnection;
  readonly connectionParameters: { readonly host: string; readonly port: number; readonly database: string };
  readonly password: unknown;
  readonly ssl: unknown;
  readonly processID: number | null;
  readonly readyForQuery?: boolean;
  connect(): Promise<unknown>;
  query(config: unknown): Promise<{ rows: unknown[] }>;
  end(): Promise<unknown>;
  on(event: 'error', listener: () => void): unknown;
}

export type PgClientClass = new (config: object) => PgClient;
