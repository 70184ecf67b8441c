import { andThen, type MaybePromise } from '../../support/maybe.js';
import { currentReads } from '../context.js';
import { type Footprint, NOTHING, type RowAnalysis } from '../footprint.js';
import { ALL_TABLES, SCHEMA } from '../names.js';
import type { Reads } from '../reads.js';
import { Operation } from '../reads.js';
import { type Access, accessOf, PLAIN_READS, PLAIN_WRITES } from './access.js';
import type { Collections, ReadFootprint } from './collections.js';
import { documentsRead, documentsWritten, fallBack } from './documents.js';
import { type Bson, type Client, type CommandOptions, type Document, isDocument } from './driver.js';
import { addedIndexes, idsIn, outcomeOf, UNKNOWN_OUTCOME } from './replies.js';
import { MAX_VALUES } from './values.js';

/** What the commands of one watcher have in common. */
export interface CommandHost {
  readonly bson: Bson;
  readonly collections: Collections;
}

/** The lists that make a write large. A long one is not kept, and its write counts for the whole collection. */
const LISTS = ['documents', 'updates', 'deletes'];
const MAX_DESCRIPTION = 500;

/** One command, and for a cursor all its batches. */
export class CommandOperation extends Operation {
  /** The command as the server gets it. The application may change its own objects afterwards. */
  private readonly bytes: Uint8Array;
  private readonly client: Client | undefined;
  private parsed: Document | undefined;
  private knownAccess: Access | undefined;
  private readFootprint: ReadFootprint | undefined;
  private returned: string[] | undefined;
  private outcome = UNKNOWN_OUTCOME;
  private mayHaveAddedIndexes = true;

  /** Throws if the command cannot be serialized. */
  constructor(
    private readonly host: CommandHost,
    private readonly database: string,
    private readonly name: string,
    command: Document,
    { session, ignoreUndefined = false, serializeFunctions = false }: CommandOptions,
  ) {
    super(currentReads());
    this.bytes = host.bson.serialize(withoutBulk(name, command), { ignoreUndefined, serializeFunctions });
    this.client = session?.client;
    // Outside a load, the ids would rarely be asked for.
    if (name === 'find' && this.reads) this.returned = [];
  }

  get text(): string {
    return JSON.stringify([this.name, this.access]);
  }

  get mayWrite(): boolean {
    if (PLAIN_READS.has(this.name)) return false;
    return this.access.isUnknown || this.access.writes.length > 0;
  }

  /** Whether its result has data from documents, and not only counts of what was written. */
  get returnsData(): boolean {
    return this.name === 'findAndModify' || !PLAIN_WRITES.has(this.name);
  }

  override get size(): number {
    return 1000 + 4 * this.bytes.length;
  }

  /** Takes what the rules need from its reply, or from that of a `getMore`, before the application can change it. */
  noteReply(reply: unknown): void {
    if (PLAIN_WRITES.has(this.name)) this.outcome = outcomeOf(reply);
    if (this.name === 'createIndexes') this.mayHaveAddedIndexes = addedIndexes(reply);
    const ids = this.returned && idsIn(reply);
    this.returned = ids && ids.length + this.returned!.length <= MAX_VALUES ? this.returned!.concat(ids) : undefined;
  }

  footprint(): MaybePromise<Footprint> {
    const { access, name } = this;
    const { collections } = this.host;
    if (!this.mayWrite)
      return andThen(collections.readBy(access, this.client), (known) => (this.readFootprint = known));
    if (access.isUnknown) {
      const fix = 'Use the methods of a collection where requests run it.';
      const cause = { name: `the command "${name}"`, fix, isCommand: true };
      return { reads: [ALL_TABLES], writes: [ALL_TABLES, SCHEMA], cause };
    }
    // Each instance that starts asks for its TTL indexes again.
    if (name === 'createIndexes' && (this.state === 'pending' || !this.mayHaveAddedIndexes)) return NOTHING;
    const written = collections.namesOf(access.writes);
    // A write does not wait to learn whether it has read a view.
    const reads = access.reads.length > 0 ? [ALL_TABLES] : [];
    return {
      reads: name === 'findAndModify' ? written : reads,
      writes: access.changesSchema && written.length > 0 ? [...written, SCHEMA] : written,
    };
  }

  override rowsRead(): RowAnalysis {
    const { readFootprint, access } = this;
    if (!readFootprint) return fallBack('it also writes');
    if (readFootprint.irregularity) return fallBack(readFootprint.irregularity);
    if (access.reads.length !== 1) return fallBack('its pipeline reads other documents too');
    const [table] = readFootprint.reads;
    return table ? documentsRead(table, this.command, this.returned) : { ok: true, byTable: new Map() };
  }

  override rowsWritten(isShared: boolean): RowAnalysis {
    const { outcome, access } = this;
    if (!PLAIN_WRITES.has(this.name)) return fallBack('it is not a plain insert, update or delete');
    const [table] = this.host.collections.namesOf(access.writes);
    return table ? documentsWritten(table, this.command, outcome, isShared) : { ok: true, byTable: new Map() };
  }

  override describe(): string {
    const { [this.name]: collection, ...rest } = this.command;
    return `${this.name} ${String(collection)} ${shapeOf(rest)}`.slice(0, MAX_DESCRIPTION);
  }

  private get command(): Document {
    // A pattern that is valid for the server need not be valid in JavaScript.
    this.parsed ??= this.host.bson.deserialize(this.bytes, { bsonRegExp: true });
    return this.parsed;
  }

  private get access(): Access {
    this.knownAccess ??= accessOf(this.database, this.name, this.command);
    return this.knownAccess;
  }
}

/** A write of which only the collections are known. */
export class WriteOperation extends Operation {
  readonly text: string;
  readonly mayWrite = true;

  constructor(private readonly writes: readonly string[]) {
    super(currentReads());
    this.text = `write ${writes.join(' ')}`;
  }

  footprint(): Footprint {
    return { reads: [], writes: this.writes };
  }
}

/** Whether a load has been told of a write when that was asked for, before its command was sent. */
export function hasAnnouncedWrite(reads: Reads | undefined): boolean {
  for (const operation of reads?.operations ?? []) if (operation instanceof WriteOperation) return true;
  return false;
}

function withoutBulk(name: string, command: Document): Document {
  if (name === 'bulkWrite') {
    // The driver gives it as a sequence that is serialized already.
    const { nsInfo } = command;
    return { bulkWrite: 1, nsInfo: Array.isArray(nsInfo) ? nsInfo : (nsInfo as Document).documents };
  }
  const isLong = LISTS.some((list) => ((command[list] as unknown[] | undefined)?.length ?? 0) > MAX_VALUES);
  return isLong ? { [name]: command[name] } : command;
}

/** Such as `{ filter: { _id: { $in: [?] } }, limit: ? }`. */
function shapeOf(value: unknown): string {
  if (Array.isArray(value)) return `[${[...new Set(value.map(shapeOf))].join(', ')}]`;
  if (!isDocument(value)) return '?';
  const fields = Object.entries(value).map(([key, inner]) => `${key}: ${shapeOf(inner)}`);
  return fields.length > 0 ? `{ ${fields.join(', ')} }` : '{}';
}
