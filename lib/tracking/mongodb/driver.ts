/** The parts of the MongoDB driver that the watcher uses. Connections, pools and topologies are private to it. */
export type Document = Readonly<Record<string, unknown>>;

export interface Bson {
  serialize(document: object, options: object): Uint8Array;
  deserialize(bytes: Uint8Array, options: object): Document;
}

export interface Driver {
  readonly BSON: Bson;
  readonly MongoClient: { readonly prototype: object };
  readonly Collection: { readonly prototype: object };
  readonly AbstractCursor: { readonly prototype: object };
}

export interface Client {
  readonly topology?: { readonly s?: { readonly servers?: ReadonlyMap<string, { readonly pool?: Pool }> } };
  db(name: string): { command(command: Document, options: object): Promise<Document> };
}

export interface Pool {
  readonly options?: { readonly connectionType?: { readonly prototype: object } };
}

export interface Connection {
  readonly closed: boolean;
  readonly description: { readonly type: string };
  /** The server's part of the handshake. */
  readonly hello?: Document | null;
}

export interface ClientSession {
  readonly client: Client;
  readonly snapshotEnabled?: boolean;
  /** A new object for each transaction. */
  readonly transaction: { readonly isStarting: boolean; readonly options: CommandOptions };
  inTransaction(): boolean;
  once(event: 'ended', listener: () => void): unknown;
}

export interface CommandOptions {
  readonly session?: ClientSession;
  readonly readPreference?: { readonly mode: string };
  readonly readConcern?: { readonly level?: string };
  readonly writeConcern?: { readonly w?: unknown };
  readonly noResponse?: boolean;
  readonly ignoreUndefined?: boolean;
  readonly serializeFunctions?: boolean;
}

export type SendCommand = (
  this: Connection,
  namespace: { readonly db: string },
  command: Document,
  options?: CommandOptions,
  responseType?: unknown,
) => Promise<unknown>;

/** A plain document, as opposed to an array or a value of a BSON class. */
export function isDocument(value: unknown): value is Document {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

/** The documents in a list. */
export function documentsIn(list: unknown): Document[] {
  return Array.isArray(list) ? list.filter(isDocument) : [];
}

/** The comment on the watcher's own commands, which it does not watch. */
export const OWN_COMMENT = 'keepfresh watcher';

/** Sends a command of the watcher's own to the primary, outside the application's transactions. */
export function askServer(client: Client, database: string, command: Document): Promise<Document> {
  return client.db(database).command({ ...command, comment: OWN_COMMENT }, { raw: false, promoteValues: true });
}

/** The first batch of a command that opens a cursor. */
export async function askForList(client: Client, database: string, command: Document): Promise<Document[]> {
  const { cursor } = await askServer(client, database, { ...command, cursor: {} });
  return (cursor as { firstBatch: Document[] }).firstBatch;
}
