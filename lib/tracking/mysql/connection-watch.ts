import { errorMonitor } from 'node:events';
import { monotonicNow } from '../../support/clock.js';
import { all, type MaybePromise } from '../../support/maybe.js';
import { currentReads, withReads } from '../context.js';
import { deferHandoffs, noteDelivery } from '../listeners.js';
import { ALL_TABLES } from '../names.js';
import { refuseResult, Session, type SessionHost } from '../session.js';
import { type SchemaSource, SqlOperation } from '../sql/sql-operation.js';
import type { Statement } from '../sql/statement.js';
import type { Watch } from '../watch.js';
import type { Database, Databases } from './database.js';
import { Deliveries } from './deliveries.js';
import {
  AUTOCOMMIT,
  type Command,
  IN_TRANSACTION,
  type MysqlConnection,
  NO_BACKSLASH_ESCAPES,
  type ResultHeader,
} from './mysql2.js';
import { noteRows, watchTypeCast } from './results.js';

/** One command that runs a statement. */
interface Run {
  readonly command: Command;
  readonly askedAt: number;
  operation: SqlOperation;
  /** The connection's default database when it was sent. */
  database: Database;
  stage: 'queued' | 'sent' | 'ended';
  hasFailed: boolean;
  hasCastIntegers?: boolean;
}

/**
 * One of these alone commits nothing. The server's status cannot say so, as it stays "in a transaction" across a commit by a
 * second BEGIN, COMMIT AND CHAIN, LOCK TABLES, or a failed CALL or ALTER.
 */
const PLAIN_VERBS = ['select', 'with', 'insert', 'replace', 'update', 'delete', 'savepoint', 'release', 'show'];
/** The server may compare a longer number, which is given as text, with less than its full precision. */
const MAX_DIGITS = 15;

/** Follows one connection by its commands. A result is held back, with all after it, until what it committed is invalidated. */
export class ConnectionWatch implements SessionHost {
  readonly watch: Watch;
  private readonly session: Session;
  private readonly deliveries: Deliveries;
  private database: Database;
  /** As the server last gave it. */
  private status: number | undefined;
  private readonly running = new Set<Run>();
  /** Whether the session, and its next transaction, have been told to read uncommitted rows. */
  private readonly isolation: { session?: boolean; next?: boolean | undefined } = {};

  constructor(
    private readonly databases: Databases,
    private readonly connection: MysqlConnection,
  ) {
    this.watch = databases.watch;
    this.database = databases.of(connection.config, connection.config.database ?? '');
    this.session = new Session(this);
    this.deliveries = new Deliveries(connection);
    const opener = connection.threadId === null ? currentReads() : undefined;
    const refuse = (): void => opener?.refuse('query-failed');
    if (opener) connection.on(errorMonitor, refuse).once('connect', () => connection.off(errorMonitor, refuse));
    connection.stream.once('close', () => this.watch.tracker.waitFor(this.watch.guard(() => this.closed())));
    deferHandoffs(connection, () => !connection._pool);
  }

  onWritten(names: readonly string[]): void {
    this.database.onWritten(names);
  }

  isOutdated(): MaybePromise<boolean> {
    return this.database.isOutdated();
  }

  /** For a command that is about to be queued, in the async context of whoever asked for it. */
  ask(command: Command): void {
    const text = textOf(command);
    if (command.doneInsert && text !== undefined) return this.follow(command, text);
    const [{ onResult }, reads] = [command, currentReads()];
    if (!onResult) return;
    const noteResult: Command['onResult'] = (error, ...result) => {
      if (error) reads?.refuse('query-failed');
      else if (command.constructor.name === 'ChangeUser') this.use(this.connection.config.database ?? '');
      const delivery = (): unknown => withReads(reads, () => onResult.call(command, error, ...result));
      // mysql2 itself needs a prepared statement at once. Anything else waits its turn, such as the callback of end().
      return command.query === undefined ? this.deliveries.add(delivery) : delivery();
    };
    command.onResult = noteResult;
  }

  private follow(command: Command, text: string): void {
    const { deliveries } = this;
    const run = { command, askedAt: monotonicNow(), database: this.database, stage: 'queued', hasFailed: false } as Run;
    run.operation = this.operationFor(run, text);
    const { reads } = run.operation;
    const [execute, emit, doneInsert] = [
      command.execute.bind(command),
      command.emit.bind(command),
      command.doneInsert!.bind(command),
    ];
    const onResult = command.onResult?.bind(command);
    let isReading = false;

    const deliver = (error: unknown, isResult: boolean, delivery: () => unknown, isRow = false): void => {
      if (error) refuseResult(run.operation, 'query-failed');
      // A timeout or a lost connection, after which the server may still be at work.
      if (error && !isReading && run.stage === 'sent')
        deliveries.holdFor(this.watch.guard(() => this.interrupted(run)));
      deliveries.add(() => {
        if (isResult && run.operation.statement.touchesRows) noteDelivery(run.operation);
        withReads(reads, delivery);
      }, isRow);
    };
    const heldResult: Command['onResult'] =
      onResult && ((error, ...result) => deliver(error, true, () => onResult(error, ...result)));
    const heldEmit: Command['emit'] = (event, ...args) => {
      deliver(
        event === 'error' && args[0],
        event === 'end' || event === 'error',
        () => emit(event, ...args),
        event === 'result',
      );
      return true;
    };
    const noteHeader = (header: ResultHeader): unknown => {
      const { execution } = run.operation;
      [this.status, execution.rowCount, execution.hasWarnings] = [
        header.serverStatus,
        Number(header.affectedRows),
        header.warningStatus > 0,
      ];
      return doneInsert(header);
    };
    const watchedExecute: Command['execute'] = (packet, connection) =>
      deliveries.collect(() => {
        if (packet?.isEOF())
          [this.status, run.operation.execution.hasWarnings] = [packet.eofStatusFlags(), packet.eofWarningCount() > 0];
        run.hasFailed ||= packet?.isError() === true;
        isReading = true;
        const hasEnded = execute(packet, connection);
        isReading = false;
        if (run.stage === 'queued' && (packet || !hasEnded))
          void this.watch.guard(() => withReads(reads, () => this.send(run)));
        if (hasEnded) deliveries.holdFor(this.watch.guard(() => withReads(reads, () => this.end(run))));
        return hasEnded;
      });
    [command.onResult, command.emit, command.doneInsert, command.execute] = [
      heldResult,
      heldEmit,
      noteHeader,
      watchedExecute,
    ];
  }

  private operationFor(run: Run, text: string): SqlOperation {
    const source: SchemaSource = { schemaFor: (statement) => run.database.schemaFor(statement) };
    const operation = new SqlOperation(this.statementOf(text), source);
    if (operation.statement.touchesRows) this.session.ask(operation);
    return operation;
  }

  private statementOf(text: string): Statement {
    const status = this.status ?? this.connection._handshakePacket?.statusFlags;
    return this.databases.statements.of(text, status === undefined ? undefined : !(status & NO_BACKSLASH_ESCAPES));
  }

  private send(run: Run): void {
    const { session } = this;
    const text = textOf(run.command)!;
    // A statement before it may have changed what a backslash means, and mysql2 its text with that.
    if (
      text !== run.operation.text ||
      (text.includes('\\') && this.statementOf(text).backslashes !== run.operation.statement.backslashes)
    ) {
      run.operation.state = 'done';
      run.operation = this.operationFor(run, text);
    }
    const { operation } = run;
    [run.stage, run.database, this.watch.hasSeenStatement] = ['sent', this.database, true];
    this.running.add(run);
    if (!isPlain(operation.statement)) session.sendCommit();
    if (!operation.statement.touchesRows) return;
    session.send(operation, run.askedAt);
    const parameters = run.command.parameters?.map((value) =>
      typeof value === 'string' && value.length > MAX_DIGITS ? undefined : value,
    );
    if (!operation.needsExecution(this.watch)) return;
    operation.execution.setParameters(parameters ?? []);
    watchTypeCast(run.command, () => (run.hasCastIntegers = true));
  }

  private end(run: Run): MaybePromise<unknown> {
    const { session, status = AUTOCOMMIT } = this;
    const { operation, hasFailed, stage } = run;
    const { statement } = operation;
    run.stage = 'ended';
    if (stage === 'queued') return session.end(operation, true, true);
    this.running.delete(run);
    if (!hasFailed) this.noteSettings(statement);
    // An error has no status. The next statement that succeeds says whether the transaction has outlived it.
    const isOpen = hasFailed
      ? session.transactionStart !== undefined || !(status & AUTOCOMMIT) || statement.verbs.length > 1
      : (status & IN_TRANSACTION) !== 0;
    if (statement.touchesRows) {
      // In a pipeline, its transaction may have begun since it was sent.
      session.send(operation, run.askedAt);
      if (!hasFailed && !run.hasCastIntegers && operation.needsExecution(this.watch))
        noteRows(run.command, operation.execution);
      session.end(operation, hasFailed);
      if ((isOpen && session.hasWritten) || this.readsUncommitted()) refuseResult(operation, 'transaction');
    }
    if (!isOpen && (statement.touchesRows || session.transactionStart !== undefined)) this.isolation.next = undefined;
    session.settle(isOpen, run.askedAt);

    const mayWait = !run.command.timeout;
    if (!isOpen)
      return !hasFailed && statement.verbs.join() === 'rollback' ? session.rollBack() : session.commit({ mayWait });
    const unsafe = this.database.latest?.withoutTransactions;
    const isVisible =
      session.hasUnknownWrites || session.written.names.some((name) => name === ALL_TABLES || unsafe?.has(name));
    return hasFailed || !isPlain(statement) || (isVisible && statement.mayWrite)
      ? session.commit({ keep: true, mayWait })
      : undefined;
  }

  private noteSettings({ verbs, text }: Statement): void {
    if (verbs.includes('use')) this.use(/^\s*use\s*`?([^\s`;]+)`?[\s;]*$/i.exec(text)?.[1] ?? '');
    if (!verbs.includes('set') || !/isolation/i.test(text)) return;
    const isUncommitted = /uncommitted/i.test(text);
    if (verbs.length === 1 && /^\s*set\s+transaction\b/i.test(text)) this.isolation.next = isUncommitted;
    else if (isUncommitted || (verbs.length === 1 && /^\s*set\s+session\b/i.test(text)))
      this.isolation.session = isUncommitted;
  }

  /** A rollback invalidates nothing, so what was read before it must not be stored. */
  private readsUncommitted(): boolean {
    return this.isolation.next ?? this.isolation.session ?? this.database.latest?.readsUncommitted ?? false;
  }

  private use(name: string): void {
    this.database = this.databases.of(this.connection.config, name);
  }

  /** The connection may live on with its transaction, so the doubt gets a session of its own. */
  private interrupted({ operation }: Run): MaybePromise<unknown> {
    const { session, database, connection } = this;
    const isSafe = session.transactionStart !== undefined && isPlain(operation.statement);
    if (isSafe && database.latest?.withoutTransactions.size === 0) return undefined;
    const doubt = new Session(this);
    doubt.written.addAll(session.written);
    if (session.hasUnknownWrites) doubt.written.add(ALL_TABLES);
    return doubt.lose([operation], true, () => database.untilIdle(connection.threadId));
  }

  private closed(): MaybePromise<unknown> {
    const runs = [...this.running];
    this.running.clear();
    const invalidating = all(runs.map((run) => this.interrupted(run)));
    void this.session.lose(
      runs.map(({ operation }) => operation),
      false,
      () => Promise.resolve(),
    );
    return invalidating;
  }
}

function textOf({ statement, sql }: Command): string | undefined {
  const text = statement?.query ?? sql;
  return typeof text === 'string' ? text : undefined;
}

function isPlain({ verbs, isUnknown, text }: Statement): boolean {
  return verbs.length === 1 && !isUnknown && (PLAIN_VERBS.includes(verbs[0]!) || /^\s*rollback\s+to\b/i.test(text));
}
