import { monotonicNow } from '../../support/clock.js';
import { currentReads, isTracking } from '../context.js';
import { shareWithListeners } from '../listeners.js';
import { ALL_TABLES } from '../names.js';
import { EVERYTHING, type Footprint, type Schema } from '../sql/schema.js';
import { type Statement, Statements } from '../sql/statement.js';
import type { Tracker } from '../tracker.js';
import { type Ask, readSchema } from './schema-reader.js';

/** What libsql, better-sqlite3 and node:sqlite have in common. */
export interface SqliteDatabase {
  prepare(sql: string): unknown;
  exec(sql: string): unknown;
}

interface Inspectable {
  readonly inTransaction?: boolean;
  readonly isTransaction?: boolean;
}

/** Follows the statements of one SQLite connection. */
export class DatabaseWatch {
  private readonly statements = new Statements('sqlite');
  private schema: { readonly read: Schema; readonly version: unknown } | undefined;
  private readonly written = new Set<string>();
  private transactionStart: number | undefined;
  private isAsking = false;

  /** `ask` runs a statement without being seen, and `onEviction` hears of each that has to be waited for. */
  constructor(
    private readonly tracker: Tracker,
    private readonly database: SqliteDatabase,
    private readonly ask: Ask,
    private readonly ignored: ReadonlySet<string>,
    private readonly onEviction: (eviction: Promise<unknown>) => void,
  ) {}

  /** Runs the application's call. Without `text`, the statement was prepared before the watcher could see it. */
  run<T>(text: string | undefined, call: () => T): T {
    if (this.isAsking) return call();
    const startedAt = monotonicNow();
    const changesBefore = text === undefined ? this.guarded(() => this.countChanges()) : undefined;
    const statement = text === undefined ? undefined : this.statements.of(text);
    try {
      return call();
    } finally {
      this.guarded(() => {
        const wrote = statement ? undefined : this.countChanges() !== changesBefore;
        this.note(text ?? '', statement, wrote, startedAt);
      });
    }
  }

  /** For what may have ended a transaction without a statement that is seen. */
  settle(): void {
    this.guarded(() => this.evictIfCommitted(false));
  }

  private note(text: string, statement: Statement | undefined, wrote: boolean | undefined, startedAt: number): void {
    const { written } = this;
    const reads = currentReads();
    if (statement?.changesSchema) this.schema = undefined;
    // A write must go by the very latest schema. A read is looked at only if its load is stored.
    const isKnownWrite = statement && (statement.isUnknown || statement.writes.size > 0);
    const unknownWrites = wrote ? [ALL_TABLES] : [];
    const writes = isKnownWrite ? this.footprintOf(statement).writes : unknownWrites;
    for (const name of writes) written.add(name);
    const isOpen = this.isInTransaction(statement);
    if (isOpen) this.transactionStart ??= startedAt;
    if (statement?.touchesRows ?? true) {
      const reading = (): readonly string[] =>
        statement ? (this.guarded(() => this.footprintOf(statement).reads) ?? [ALL_TABLES]) : [ALL_TABLES];
      reads?.addReading(text, reading);
      if (isTracking()) shareWithListeners(text, reading, statement?.isBatch ?? false);
      if (isOpen && written.size > 0) reads?.refuse('transaction');
      if (isOpen) reads?.dateBack(this.transactionStart!);
    }
    if (!isOpen && statement?.verbs.join() === 'rollback') written.clear();
    this.evictIfCommitted(statement?.commits ?? false, isOpen);
  }

  private evictIfCommitted(hasCommitted: boolean, isOpen = this.isInTransaction(undefined)): void {
    const { written } = this;
    if (isOpen && !hasCommitted) return;
    const names = [...written];
    if (!isOpen) {
      written.clear();
      this.transactionStart = undefined;
    }
    const eviction = this.tracker.changeBehind(names);
    if (eviction) this.onEviction(eviction);
  }

  /** Early versions of node:sqlite do not say, so a transaction counts as open until a statement ends it. */
  private isInTransaction(statement: Statement | undefined): boolean {
    const { inTransaction, isTransaction } = this.database as Inspectable;
    const verb = statement?.verbs.findLast((each) => ['begin', 'commit', 'end', 'rollback'].includes(each));
    return inTransaction ?? isTransaction ?? (verb ? verb === 'begin' : this.transactionStart !== undefined);
  }

  private footprintOf(statement: Statement): Footprint {
    if (statement.isUnknown) return EVERYTHING;
    // Another connection may have changed it.
    const version = this.ask('PRAGMA schema_version')[0]!.schema_version;
    if (this.schema?.version !== version) this.schema = { read: readSchema(this.ask, this.ignored), version };
    return this.schema!.read.footprintOf(statement);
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
      this.written.add(ALL_TABLES);
      const eviction = this.tracker.changeBehind([ALL_TABLES]);
      if (eviction) this.onEviction(eviction);
      return undefined;
    } finally {
      this.isAsking = wasAsking;
    }
  }
}
