import type { EventEmitter } from 'node:events';

/** The parts of mysql2 that the watcher uses. */
export interface MysqlConfig {
  readonly host?: string;
  readonly port?: number;
  readonly socketPath?: string;
  readonly user?: string;
  readonly database?: string;
  readonly stream?: unknown;
  readonly isServer?: boolean;
}

export interface MysqlConnection extends EventEmitter {
  readonly config: MysqlConfig;
  readonly stream: EventEmitter;
  readonly threadId: number | null;
  readonly _handshakePacket?: { readonly statusFlags?: number } | null;
  /** Set by mysql2's own pool. */
  readonly _pool?: unknown;
  readonly _paused?: boolean;
  query(options: object, callback: (error: Error | null, rows: Row[]) => void): unknown;
  end(callback: () => void): unknown;
  destroy(): void;
}

export type ConnectionClass = new (options: { config: MysqlConfig }) => MysqlConnection;
/** Of the watcher's own queries, which take each value as text. */
export type Row = readonly (string | null)[];

export type Ask = (sql: string) => Promise<Row[]>;

export interface Packet {
  isError(): boolean;
  isEOF(): boolean;
  eofStatusFlags(): number;
  eofWarningCount(): number;
}

/** What the server says of a statement without rows. */
export interface ResultHeader {
  readonly affectedRows: number | string;
  readonly serverStatus: number;
  readonly warningStatus: number;
}

export type TypeCast = (field: { readonly type: string }, next: () => unknown) => unknown;

/** Anything that a connection queues. Those with `doneInsert` run a statement: a query, or a prepared one. */
export interface Command {
  readonly sql?: string;
  readonly statement?: { readonly query: string };
  readonly parameters?: readonly unknown[];
  readonly timeout?: number;
  /** The text of a statement that is to be prepared. */
  readonly query?: unknown;
  /** With those of its connection, once it has started. */
  options?: { readonly typeCast?: TypeCast | boolean };
  /** One list for each result. Rows are kept only for a callback. */
  readonly _rows?: readonly unknown[];
  readonly _fields?: readonly (readonly { readonly name: string }[] | undefined)[];
  onResult?: ((error: unknown, ...result: unknown[]) => unknown) | undefined;
  emit(event: string, ...args: unknown[]): boolean;
  /** Starts the command, or takes one packet of its response. True when it has ended. */
  execute(packet: Packet | undefined, connection: MysqlConnection): boolean;
  doneInsert?(header: ResultHeader): unknown;
}

/** Bits of the server's status. */
export const IN_TRANSACTION = 0x1;
export const AUTOCOMMIT = 0x2;
export const NO_BACKSLASH_ESCAPES = 0x200;
