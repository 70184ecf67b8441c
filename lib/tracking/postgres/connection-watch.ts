import { setImmediate } from 'node:timers';
import { monotonicNow } from '../../support/clock.js';
import { causedBy } from '../../support/errors.js';
import { Fifo } from '../../support/fifo.js';
import { andThen, isPromise, type MaybePromise, orElse } from '../../support/maybe.js';
import { currentReads, isTracking, withReads } from '../context.js';
import { shareWithListeners } from '../listeners.js';
import { ALL_TABLES, SCHEMA } from '../names.js';
import type { Reading, Reads } from '../reads.js';
import { patch } from '../sql/patch.js';
import { EVERYTHING } from '../sql/schema.js';
import type { Statement, Statements } from '../sql/statement.js';
import type { Tracker } from '../tracker.js';
import type { Database } from './database.js';
import type { PgClient, PgConnection, PgMessage } from './pg.js';

/** A statement that the application has asked for, or that the server has been sent. */
interface Asked {
  readonly text: string | undefined;
  readonly reads: Reads | undefined;
}

interface Sent extends Asked {
  readonly text: string;
  readonly statement: Statement;
  /** Set once its writes are among those of the connection. */
  isCounted: boolean;
}

/** The messages after which the application may learn that something was committed, or get a result. */
const TELLING = new Set(['commandComplete', 'readyForQuery', 'errorMessage', 'portalSuspended', 'error', 'end']);
/** The errors for a relation or function that does not exist. It may be made before the statement comes again. */
const UNDEFINED = ['42P01', '42883'];
const MAX_ASKED = 100_000;

/** What the connections of one watcher have in common. */
export interface Watching {
  readonly tracker: Tracker;
  readonly statements: Statements;
  isOn: boolean;
}

/**
 * Follows one connection by its messages, which are the same for promises, callbacks, cursors and COPY. The message that
 * tells of a commit is held back, with all after it, until what was written has been evicted.
 */
export class ConnectionWatch {
  private readonly asked = new Fifo<Asked>();
  private askedCount = 0;
  /** The statements since the server was last idle. There are several only in pipeline mode. */
  private sent: Sent[] = [];
  /** How many times the server is yet to say that it is ready. */
  private awaited = 0;
  /** The names that have been written and not evicted. */
  private readonly written = new Set<string>();
  private lastCommand = '';
  private hasFailed = false;
  private transactionStart: number | undefined;
  private sentAt = 0;
  private parsed = '';
  private held: Fifo<[string, PgMessage | undefined]> | undefined;
  private readonly emit: PgConnection['emit'];

  constructor(
    private readonly watching: Watching,
    private readonly database: Database,
    private readonly client: PgClient,
    private readonly connection: PgConnection,
  ) {
    const { emit } = connection;
    this.emit = emit.bind(connection);
    const before = <Argument>(name: string, note: (argument: Argument) => void): unknown =>
      patch<(argument: Argument, ...rest: unknown[]) => unknown>(connection, name, (send) => (...args) => {
        if (watching.isOn) note(args[0]);
        return send.apply(connection, args);
      });
    before('query', (text: string) => this.send(text, true));
    before('parse', ({ text }: { text: string }) => (this.parsed = text));
    before('bind', (bound?: { statement?: string }) => this.send(this.textOf(bound?.statement) ?? this.parsed, false));
    before('sync', () => this.awaited++);
    const watched = (event: string, ...args: [PgMessage?]): boolean => {
      if (!this.held && !(watching.isOn && TELLING.has(event))) return emit.call(connection, event, ...args);
      if (this.held) this.held.push([event, args[0]]);
      else this.receive(event, args[0]);
      return true;
    };
    connection.emit = watched;
  }

  textOf(statementName: string | undefined): string | undefined {
    return statementName ? this.connection.parsedStatements[statementName] : undefined;
  }

  /** The statement is sent when its turn comes, in another async context. Without `text` it cannot be known again. */
  ask(text: string | undefined): void {
    const reads = currentReads();
    if (text === undefined) reads?.addName(ALL_TABLES);
    else this.asked.push({ text, reads });
    // Those of a client that never sends them.
    if (++this.askedCount > MAX_ASKED) this.nextAsked()?.reads?.addName(ALL_TABLES);
  }

  private nextAsked(): Asked | undefined {
    this.askedCount = Math.max(0, this.askedCount - 1);
    return this.asked.shift();
  }

  private send(text: string, isWhole: boolean): void {
    const { watching, database } = this;
    const statement = watching.statements.of(text);
    let asked = this.nextAsked();
    // pg sends in the order asked, but for those that it has refused or given up.
    for (; asked && asked.text !== text; asked = this.nextAsked()) asked.reads?.addName(ALL_TABLES);
    const reads = asked?.reads;
    if (this.sent.length === 0) this.sentAt = monotonicNow();
    this.sent.push({ text, reads, statement, isCounted: false });
    if (isWhole) this.awaited++;
    if (statement.importsSnapshot) this.transactionStart = -Infinity;
    if (!reads || !statement.touchesRows) return;
    reads.addReading(text, readingOf(database, statement));
    if (this.written.size > 0 || (statement.fetches && this.transactionStart === undefined))
      reads.refuse('transaction');
    if (this.transactionStart !== undefined) reads.dateBack(this.transactionStart);
  }

  private receive(event: string, message: PgMessage | undefined): void {
    const { sent } = this;
    const evicting = orElse(() => withReads(sent[0]?.reads, () => this.note(event, message ?? {})), this.onError);
    if (!isPromise(evicting)) return this.deliver(sent, event, message);
    const held: typeof this.held = new Fifo();
    this.held = held;
    const release = (): void => {
      this.held = undefined;
      this.deliver(sent, event, message);
      // Through `emit` again, as any of them may have to wait in its turn.
      for (const [later, itsMessage] of held.values()) this.connection.emit(later, itsMessage);
    };
    // In a task of its own, as it came, so that the loads which go on with it can be told from others.
    void evicting.then(() => setImmediate(release));
  }

  private deliver(sent: readonly Sent[], event: string, message: PgMessage | undefined): void {
    const isResult = event === 'readyForQuery' && isTracking();
    for (const { text, statement } of isResult ? sent : []) {
      if (statement.touchesRows) shareWithListeners(text, readingOf(this.database, statement), statement.isBatch);
    }
    withReads(sent.length === 1 ? sent[0]!.reads : undefined, () => this.emit(event, message));
  }

  private note(event: string, { text = '', status, code = '', severity }: PgMessage): MaybePromise<unknown> {
    if (event === 'commandComplete') {
      this.lastCommand = text;
      // The statements after it in the same text may be slow, or fail.
      return text.startsWith('COMMIT')
        ? andThen(this.countWrites(), () =>
            this.evict(this.sent.length > 1 || this.sent[0]?.statement.verbs.length !== 1),
          )
        : undefined;
    }
    if (event === 'readyForQuery') return andThen(this.countWrites(), () => this.ready(status!));
    if (event === 'portalSuspended') return undefined;
    if (event !== 'errorMessage' || severity !== 'ERROR') return this.lost();
    this.hasFailed = true;
    if (UNDEFINED.includes(code)) this.database.forget();
    // A procedure may have committed before it failed.
    return this.sent.some(({ statement }) => statement.changesSchema)
      ? andThen(this.countWrites(), () => this.evict(true))
      : undefined;
  }

  private countWrites(): MaybePromise<unknown> {
    const { written, database } = this;
    let counting: Promise<unknown> | undefined;
    for (const each of this.sent) {
      const { statement } = each;
      if (each.isCounted || !statement.touchesRows) continue;
      each.isCounted = true;
      if (statement.changesSchema) written.add(SCHEMA);
      // In a transaction that has changed the schema, the catalog would not help.
      const footprint = written.has(ALL_TABLES) ? EVERYTHING : database.footprintOf(statement);
      const added = andThen(footprint, ({ writes }) => writes.forEach((name) => written.add(name)));
      if (isPromise(added)) counting = Promise.all([counting, added]);
    }
    return counting;
  }

  private ready(status: NonNullable<PgMessage['status']>): MaybePromise<unknown> {
    const { sent, written } = this;
    this.awaited = Math.max(0, this.awaited - 1);
    const isAlone = this.awaited === 0 && sent.length <= 1;
    const isUndone =
      isAlone &&
      status === 'I' &&
      (this.hasFailed
        ? sent[0]?.statement.verbs.length === 1 && !written.has(SCHEMA)
        : this.lastCommand === 'ROLLBACK');
    if (written.size > 0 && (status !== 'I' || isUndone))
      for (const { reads, statement } of sent) if (statement.touchesRows) reads?.refuse('transaction');
    if (status === 'I') this.transactionStart = undefined;
    else this.transactionStart ??= this.sentAt;
    [this.lastCommand, this.hasFailed] = ['', false];
    if (this.awaited === 0) this.sent = [];
    if (isUndone) written.clear();
    return status === 'I' ? this.evict(this.awaited > 0) : undefined;
  }

  /** With `keep`, the names are evicted again when the next commit is seen. */
  private evict(keep: boolean): MaybePromise<unknown> {
    const { written, database, watching } = this;
    if (written.size === 0) return undefined;
    const names = [...written];
    if (!keep) written.clear();
    if (names.includes(SCHEMA)) database.forget();
    // The eviction brings news, which may be of a trigger or key that another instance has added.
    return andThen(watching.tracker.change(names), () => database.isOutdated && watching.tracker.change([ALL_TABLES]));
  }

  /** The server may still be at work on what it was sent, and may commit it. */
  private lost(): MaybePromise<unknown> {
    const { sent, written, watching, database } = this;
    const mayCommit =
      sent.length > 0 && (this.transactionStart === undefined || sent.some(({ statement }) => statement.commits));
    return andThen(mayCommit ? this.countWrites() : undefined, () => {
      this.sent = [];
      if (!mayCommit) written.clear();
      if (written.size > 0)
        watching.tracker.doubt(
          [...written],
          database.untilGone(this.client.processID, () => watching.isOn),
        );
      return this.evict(false);
    });
  }

  /** The application's query goes on, whatever has happened here. */
  private readonly onError = (error: unknown): undefined => {
    const { tracker } = this.watching;
    tracker.host.report(
      causedBy('KEEPFRESH_INTERNAL_ERROR', 'watchPostgres() failed, and ended all that read a table', error),
    );
    void tracker.changeBehind([ALL_TABLES]);
  };
}

function readingOf(database: Database, statement: Statement): Reading {
  return () => andThen(database.footprintOf(statement), ({ reads }) => reads);
}
