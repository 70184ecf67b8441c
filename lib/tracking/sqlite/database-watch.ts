import { monotonicNow } from '../../support/clock.js';
import { isPromise, type MaybePromise } from '../../support/maybe.js';
import { currentReads } from '../context.js';
import { EVERYTHING, type Footprint, READS_EVERYTHING } from '../footprint.js';
import { noteDelivery } from '../listeners.js';
import { ALL_TABLES } from '../names.js';
import type { Reads } from '../reads.js';
import { Operation } from '../reads.js';
import { refuseResult, Session } from '../session.js';
import { announceKeyColumns } from '../sql/key-columns.js';
import type { Schema } from '../sql/schema.js';
import { type SchemaSource, SqlOperation } from '../sql/sql-operation.js';
import { type Statement, Statements } from '../sql/statement.js';
import type { Watch } from '../watch.js';
import { type Call, mayLeaveUnfinished, noteArguments, noteRows } from './call.js';
import type { Ask } from './definition.js';
import { readSchema } from './schema-reader.js';
import { UnfinishedWrites } from './unfinished-writes.js';

/** What libsql, better-sqlite3 and node:sqlite have in common. */
export interface SqliteDatabase {
  prepare(sql: string): unknown;
  exec(sql: string): unknown;
}

interface Inspectable {
  readonly inTransaction?: boolean;
  readonly isTransaction?: boolean;
}

/** A statement that was prepared before the watcher, on a driver that does not keep its text. */
class UnseenOperation extends Operation {
  readonly text = '';
  readonly mayWrite = true;
  hasWritten = true;

  footprint(): Footprint {
    return this.hasWritten ? EVERYTHING : READS_EVERYTHING;
  }
}

/** An iterator that has not ended keeps its connection on the snapshot that it began with. */
interface OpenIterator {
  readonly since: number;
  readonly iterator: WeakRef<object>;
}

/** Follows the statements of one SQLite connection. */
export class DatabaseWatch implements SchemaSource {
  /** True while the watcher runs statements of its own. */
  isAsking = false;
  private readonly statements = new Statements('sqlite');
  private readonly session: Session;
  private schema: { readonly read: Schema; readonly version: unknown } | undefined;
  private keyColumns: string | undefined;
  /** Once a transaction has written, no other connection can change the schema. */
  private isSchemaLocked = false;
  private readonly unfinished = new UnfinishedWrites((written) => {
    if (this.watch.isOn) this.waitFor(this.watch.tracker.change(written));
  });
  private readonly iterators = new Set<OpenIterator>();
  /** The write that an open transaction has just made, once its tables count as written whole. Making it again adds nothing. */
  private counted: { readonly text: string; readonly reads: Reads | undefined } | undefined;

  /** `ask` runs a statement of the watcher's own, and `onInvalidation` hears of each that has to be waited for. */
  constructor(
    readonly watch: Watch,
    private readonly database: SqliteDatabase,
    private readonly ask: Ask,
    private readonly onInvalidation: (invalidation: Promise<unknown>) => void,
  ) {
    this.session = new Session(this);
  }

  /** Whether the statement can run unwatched, as in the loop of a bulk insert. If it throws, call `failed`. */
  isCounted(text: string | undefined): boolean {
    const { counted } = this;
    return counted !== undefined && counted.text === text && counted.reads === currentReads();
  }

  /** Runs the application's call. Without `text`, the statement was prepared before the watcher could see it. */
  run<T>(text: string | undefined, work: () => T, call?: Call): T {
    const operation =
      text === undefined ? new UnseenOperation(currentReads()) : new SqlOperation(this.statements.of(text), this);
    const changesBefore = text === undefined && this.guarded(() => this.countChanges());
    const startedAt = monotonicNow();
    let outcome: { readonly result: T } | undefined;
    try {
      outcome = { result: work() };
      return outcome.result;
    } finally {
      this.guarded(() => {
        if (call && operation instanceof SqlOperation && operation.needsExecution(this.watch)) {
          noteArguments(operation.execution, call);
          if (outcome) noteRows(operation, call, outcome.result);
        }
        if (call) this.noteUnfinished(call, outcome && text);
        if (operation instanceof UnseenOperation) operation.hasWritten = this.countChanges() !== changesBefore;
        this.note(operation, startedAt, !outcome);
      });
    }
  }

  /** For an error that may have ended a transaction, such as that of preparing a statement. */
  failed(): void {
    currentReads()?.refuse('query-failed');
    this.settle();
  }

  /** For what may have ended a transaction without a statement that is seen. */
  settle(): void {
    this.counted = undefined;
    this.guarded(() => this.commitIfOver(this.isInTransaction(undefined), false, monotonicNow()));
  }

  closed(): void {
    this.counted = undefined;
    this.session.rollBack();
  }

  /** Gives the function to call when the iterator has ended. */
  opened(iterator: object, statement: object, text: string | undefined): () => void {
    // While a write is under way, no other connection can commit.
    if (this.returnsWrittenRows(text)) return () => this.unfinished.end(statement);
    const open = { since: monotonicNow(), iterator: new WeakRef(iterator) };
    this.iterators.add(open);
    return () => void this.iterators.delete(open);
  }

  schemaFor({ mayWrite }: Statement): Schema | undefined {
    // A write must go by the very latest schema. So must a read, but that is looked at only if its load is stored.
    if (this.schema && this.isSchemaLocked) return this.schema.read;
    const wasAsking = this.isAsking;
    this.isAsking = true;
    try {
      const version = this.ask('PRAGMA schema_version')[0]!.schema_version;
      if (this.schema?.version !== version) this.schema = { read: this.readSchema(), version };
      return this.schema!.read;
    } catch {
      // The connection is busy with an iterator, or has been closed.
      return mayWrite ? undefined : this.schema?.read;
    } finally {
      this.isAsking = wasAsking;
    }
  }

  private readSchema(): Schema {
    const { ignored, tracker, tracksRows } = this.watch;
    const schema = readSchema(this.ask, ignored);
    const [former, digest] = [this.keyColumns, schema.keyColumns];
    this.keyColumns = digest;
    if (tracksRows && digest !== former) this.waitFor(announceKeyColumns(tracker, digest, former));
    return schema;
  }

  private note(operation: Operation, startedAt: number, hasFailed: boolean): void {
    const { session } = this;
    const statement = operation instanceof SqlOperation ? operation.statement : undefined;
    const isWrite = !statement || statement.isUnknown || statement.writes.size > 0;
    const isOpen = this.isInTransaction(statement);
    this.watch.hasSeenStatement = true;
    if (statement?.changesSchema) [this.schema, this.keyColumns] = [undefined, undefined];
    if (statement?.touchesRows ?? true) {
      operation.since = this.snapshotStart();
      session.ask(operation);
      session.send(operation, startedAt);
      session.end(operation, hasFailed, !isWrite);
      if (isOpen && session.hasWritten) refuseResult(operation, 'transaction');
      noteDelivery(operation);
    } else if (hasFailed) operation.reads?.refuse('query-failed');

    const isPlainWrite = isOpen && isWrite && !hasFailed && statement?.verbs.length === 1 && !statement.isUnknown;
    const footprint = isPlainWrite ? (operation.footprint() as Footprint) : undefined;
    this.counted = footprint?.writes.every((name) => session.written.isWhole(name))
      ? { text: operation.text, reads: operation.reads }
      : undefined;
    this.isSchemaLocked = isPlainWrite || (this.isSchemaLocked && isOpen && !statement?.commits);
    if (!isOpen && statement?.verbs.join() === 'rollback') session.rollBack();
    this.commitIfOver(isOpen, statement?.commits ?? false, startedAt);
  }

  /** `text` is absent if the call has failed, or the statement is unknown. */
  private noteUnfinished(call: Call, text: string | undefined): void {
    this.unfinished.end(call.statement);
    if (mayLeaveUnfinished(call) && this.returnsWrittenRows(text)) this.unfinished.begin(call.statement);
  }

  private returnsWrittenRows(text: string | undefined): boolean {
    const statement = text === undefined ? undefined : this.statements.of(text);
    return statement !== undefined && statement.writes.size > 0 && statement.words.has('returning');
  }

  private snapshotStart(): number {
    for (const open of this.iterators) {
      if (open.iterator.deref()) return open.since;
      this.iterators.delete(open);
    }
    return Infinity;
  }

  private commitIfOver(isOpen: boolean, hasCommitted: boolean, startedAt: number): void {
    this.session.settle(isOpen, startedAt);
    this.isSchemaLocked &&= isOpen;
    if (isOpen && !hasCommitted) return;
    this.unfinished.note(this.session.written);
    this.waitFor(this.session.commit({ keep: isOpen }));
  }

  /** The application's call cannot wait, so its response and the reads of this process do. */
  private waitFor(invalidating: MaybePromise<unknown>): void {
    this.watch.tracker.waitFor(invalidating);
    if (isPromise(invalidating)) this.onInvalidation(invalidating);
  }

  /** Early versions of node:sqlite do not say, so a transaction counts as open until a statement ends it. */
  private isInTransaction(statement: Statement | undefined): boolean {
    const database = this.database as Inspectable;
    const said = database.inTransaction ?? database.isTransaction;
    if (said !== undefined) return said;
    const verb = statement?.verbs.findLast((each) => ['begin', 'commit', 'end', 'rollback'].includes(each));
    return verb ? verb === 'begin' : this.session.transactionStart !== undefined;
  }

  private countChanges(): unknown {
    return this.ask('SELECT total_changes() AS changes')[0]!.changes;
  }

  /** The application's call goes on, whatever happens here. */
  private guarded<T>(work: () => T): T | undefined {
    const wasAsking = this.isAsking;
    this.isAsking = true;
    try {
      return work();
    } catch {
      // As when the connection is busy with an iterator, or has been closed.
      this.session.written.add(ALL_TABLES);
      currentReads()?.refuse('query-failed');
      this.waitFor(this.watch.tracker.change([ALL_TABLES]));
      return undefined;
    } finally {
      this.isAsking = wasAsking;
    }
  }
}
