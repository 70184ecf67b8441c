import { setImmediate } from 'node:timers';
import { monotonicNow } from '../../support/clock.js';
import { Fifo } from '../../support/fifo.js';
import { isPromise, type MaybePromise, orElse } from '../../support/maybe.js';
import { currentReads, withReads } from '../context.js';
import { noteDelivery } from '../listeners.js';
import type { Reads } from '../reads.js';
import { refuseResult, Session } from '../session.js';
import type { Execution } from '../sql/execution.js';
import { patch } from '../sql/patch.js';
import { SqlOperation } from '../sql/sql-operation.js';
import type { Statements } from '../sql/statement.js';
import type { Watch } from '../watch.js';
import type { Database } from './database.js';
import type { PgBinding, PgClient, PgColumn, PgConnection, PgMessage, PgQuery } from './pg.js';

/** The statements that one "ready for query" will end: a simple query, or all that was bound before a "sync". */
interface Batch {
  readonly operations: SqlOperation[];
  readonly sentAt: number;
  /** False if a query of it has a `query_timeout`. */
  mayWait: boolean;
  /** How many of its operations the session knows to have ended. */
  counted: number;
  /** Set while its result is being collected, for its row names. */
  execution?: Execution | undefined;
}

/** The messages after which the application may learn that something was committed, or get a result. */
const TELLING = new Set([
  'commandComplete',
  'readyForQuery',
  'errorMessage',
  'portalSuspended',
  'error',
  'end',
  'parameterStatus',
]);
/** The errors for a relation or function that does not exist. It may be made before the statement comes again. */
const UNDEFINED = ['42P01', '42883'];
/** The codes of errors that can end a connection, perhaps after its commit. The severity is no help, as it is translated. */
const FATAL = /^(08|57P|58|XX|25P0[34])/;

/**
 * Follows one connection by its messages, which are the same for promises, callbacks, cursors and COPY. The message that
 * tells of a commit is held back, with all after it, until what was written has been invalidated.
 */
export class ConnectionWatch {
  private readonly session: Session;
  private readonly watch: Watch;
  /** Oldest first. There are several only in pipeline mode. */
  private readonly batches = new Fifo<Batch>();
  /** The batch that has had no "sync" yet. It is the last of `batches`. */
  private open: Batch | undefined;
  /** The query that pg is sending. */
  private submitting:
    | { readonly operation: SqlOperation | undefined; readonly reads: Reads | undefined; readonly mayWait: boolean }
    | undefined;
  private readonly queued = new WeakSet<PgQuery>();
  private backslashes: boolean | undefined;
  private lastCommand = '';
  private hasFailed = false;
  private parsed = '';
  private held: Fifo<[string, PgMessage | undefined]> | undefined;
  private emit!: PgConnection['emit'];
  private readonly undo: (() => void)[];

  constructor(
    private readonly statements: Statements,
    readonly database: Database,
    private readonly client: PgClient,
    private readonly connection: PgConnection,
  ) {
    this.watch = database.watch;
    this.session = new Session(database);
    const underWay = client._activeQuery ? 1 + (client._sentQueryQueue?.length ?? 0) : 0;
    for (let count = 0; count < underWay; count++) this.batches.push(newBatch());
    const before = <Argument>(name: string, note: (argument: Argument) => void): (() => void) =>
      patch<(argument: Argument, ...rest: unknown[]) => unknown>(connection, name, (send) => (...args) => {
        void this.watch.guard(() => note(args[0]));
        return send.apply(connection, args);
      });
    this.undo = [
      before('query', (text: string) => (this.send(text), this.sync())),
      before('parse', ({ text }: { text: string }) => (this.parsed = text)),
      before('bind', (bound?: PgBinding) => this.send(this.textOf(bound?.statement) ?? this.parsed, bound)),
      before('sync', () => this.sync()),
      patch<PgConnection['emit']>(connection, 'emit', (emit) => {
        this.emit = emit.bind(connection);
        return (event, ...args) =>
          this.held || TELLING.has(event) ? this.receive(event, args[0]) : this.pass(event, ...args);
      }),
    ];
  }

  /**
   * For a query that has just joined the client's queue, in the async context of whoever asked for it. It is sent later,
   * in another context, and is known again by its identity.
   */
  ask(query: PgQuery, hasTimeout: boolean): void {
    if (this.queued.has(query)) return;
    this.queued.add(query);
    const text = query.text ?? query.cursor?.text ?? this.textOf(query.name);
    const operation = typeof text === 'string' ? this.operationFor(text) : undefined;
    const asked = { operation, reads: currentReads(), mayWait: !hasTimeout };
    const { submit } = query;
    const submitAsAsked = (connection: PgConnection): unknown => {
      this.submitting = asked;
      try {
        const error = submit.call(query, connection);
        if (error instanceof Error) asked.reads?.refuse('query-failed');
        return error;
      } finally {
        this.submitting = undefined;
      }
    };
    query.submit = submitAsAsked;
  }

  private operationFor(text: string): SqlOperation {
    const { database } = this;
    const operation = new SqlOperation(
      this.statements.of(text, this.backslashes ?? database.latest?.backslashes),
      database,
    );
    if (operation.statement.touchesRows) this.session.ask(operation);
    return operation;
  }

  private textOf(name: string | undefined): string | undefined {
    const { parsedStatements, submittedNamedStatements } = this.connection;
    return name ? (parsedStatements[name] ?? submittedNamedStatements?.[name]) : undefined;
  }

  private send(text: string, bound?: PgBinding): void {
    const { session, submitting } = this;
    const asked = submitting?.operation;
    const isAsked = asked?.text === text && asked.since === Infinity;
    // A query of a custom class may send another text than it shows, or several.
    if (asked && !isAsked && asked.since === Infinity) asked.state = 'done';
    const operation = isAsked ? asked : withReads(submitting?.reads, () => this.operationFor(text));
    const { statement } = operation;
    const batch = this.openBatch();
    this.watch.hasSeenStatement = true;
    batch.operations.push(operation);
    batch.mayWait &&= submitting?.mayWait ?? true;
    if (statement.importsSnapshot) session.transactionStart = -Infinity;
    if (statement.commits) session.sendCommit();
    if (!statement.touchesRows) return;
    if (operation.needsExecution(this.watch)) {
      operation.execution.setParameters(bound?.values ?? []);
      if (!bound?.binary) batch.execution = operation.execution;
    }
    session.send(operation, batch.sentAt);
    if (statement.fetches && session.transactionStart === undefined) refuseResult(operation, 'transaction');
  }

  private openBatch(): Batch {
    if (this.open) return this.open;
    this.open = newBatch();
    this.batches.push(this.open);
    return this.open;
  }

  private sync(): void {
    this.openBatch();
    this.open = undefined;
  }

  /** For a message that needs no wait. */
  private pass(event: string, ...args: [PgMessage?]): boolean {
    const execution = this.batches.first?.execution;
    const { fields, length } = (execution && args[0]) ?? {};
    if (fields && event === 'dataRow') execution!.addRow(fields, length!);
    else if (fields && event === 'rowDescription' && (fields as PgColumn[]).every(({ format }) => format === 'text'))
      execution!.beginResult((fields as PgColumn[]).map(({ name }) => name));
    return this.emit(event, ...args);
  }

  private receive(event: string, message: PgMessage | undefined): boolean {
    if (this.held) this.held.push([event, message]);
    else if (this.watch.isOn) this.holdOrDeliver(event, message);
    else {
      const { emit } = this;
      for (const step of this.undo.splice(0)) step();
      emit(event, message);
    }
    return true;
  }

  private holdOrDeliver(event: string, message: PgMessage | undefined): void {
    const batch = this.batches.first;
    const reads = batch?.operations[0]?.reads;
    const invalidating = withReads(reads, () =>
      orElse(() => this.note(event, message ?? {}, batch), this.watch.onError),
    );
    const deliver = (): void => {
      const isResult = event === 'readyForQuery' || event === 'errorMessage' || event === 'portalSuspended';
      for (const operation of isResult && batch ? batch.operations : [])
        if (operation.statement.touchesRows) noteDelivery(operation);
      withReads(reads, () => this.emit(event, message));
    };
    if (!isPromise(invalidating)) return deliver();
    const held = new Fifo<[string, PgMessage | undefined]>();
    this.held = held;
    // In a task of its own, as it came, so that the loads which go on with it can be told from others.
    void invalidating.then(() => setImmediate(() => this.release(held, deliver)));
  }

  /** Any of the messages that have come meanwhile may have to wait in its turn. */
  private release(held: Fifo<[string, PgMessage | undefined]>, deliver: () => void): void {
    this.held = undefined;
    deliver();
    while (held.first && !this.held) {
      const [event, message] = held.shift()!;
      if (TELLING.has(event)) this.receive(event, message);
      else this.pass(event, message);
    }
    const next = this.held as typeof held | undefined;
    next?.takeOver(held);
  }

  private note(event: string, message: PgMessage, batch: Batch | undefined): MaybePromise<unknown> {
    if (event === 'parameterStatus') {
      if (message.parameterName === 'standard_conforming_strings') this.backslashes = message.parameterValue === 'off';
      return undefined;
    }
    if (event === 'error' || event === 'end') return this.lost();
    if (!batch) return undefined;
    if (event === 'readyForQuery') return this.ready(batch, message.status!);
    if (event === 'errorMessage') return this.failed(batch, message.code ?? '');
    // A cursor has its first rows.
    if (event === 'portalSuspended' || batch === this.open)
      for (const operation of batch.operations) operation.state = 'done';
    this.lastCommand = message.text ?? '';
    if (event === 'commandComplete' && batch.execution && isOneStatement(batch)) {
      batch.execution.endResult();
      batch.execution.rowCount = Number(this.lastCommand.slice(this.lastCommand.lastIndexOf(' ')));
    }
    // What a cursor gets after this is only a part of its result.
    batch.execution = undefined;
    // The statements after it in the same text may be slow, or fail.
    return this.lastCommand.startsWith('COMMIT') ? this.commit(batch, !isOneStatement(batch)) : undefined;
  }

  private failed(batch: Batch, code: string): MaybePromise<unknown> {
    this.hasFailed = true;
    for (const operation of batch.operations) refuseResult(operation, 'query-failed');
    if (UNDEFINED.includes(code)) this.database.forget();
    // A procedure may have committed before it failed.
    const mayHaveCommitted = FATAL.test(code) || batch.operations.some(({ statement }) => statement.changesSchema);
    return mayHaveCommitted ? this.commit(batch, true) : undefined;
  }

  private ready(batch: Batch, status: NonNullable<PgMessage['status']>): MaybePromise<unknown> {
    const { session, hasFailed } = this;
    const mayHaveCommitted = !isOneStatement(batch) || batch.operations[0]!.statement.changesSchema;
    const isUndone = status === 'I' && (hasFailed ? !mayHaveCommitted : this.lastCommand === 'ROLLBACK');
    this.batches.shift();
    if (this.open === batch) this.open = undefined;
    // In a pipeline, its transaction may have begun and written since it was sent.
    for (const operation of batch.operations)
      if (operation.statement.touchesRows) session.send(operation, batch.sentAt);
    this.count(batch, isUndone && hasFailed);
    if (session.hasWritten && (status !== 'I' || isUndone))
      for (const operation of batch.operations)
        if (operation.statement.touchesRows) refuseResult(operation, 'transaction');
    [this.lastCommand, this.hasFailed] = ['', false];
    session.settle(status !== 'I', batch.sentAt);
    if (status !== 'I') return undefined;
    return isUndone ? session.rollBack() : session.commit({ mayWait: batch.mayWait });
  }

  private commit(batch: Batch, keep: boolean): MaybePromise<unknown> {
    this.count(batch, false);
    return this.session.commit({ keep, mayWait: batch.mayWait });
  }

  private count(batch: Batch, isUndone: boolean): void {
    const { operations } = batch;
    for (; batch.counted < operations.length; batch.counted++)
      this.session.end(operations[batch.counted]!, this.hasFailed, isUndone);
  }

  private lost(): MaybePromise<unknown> {
    const { session, batches } = this;
    const sentAt = batches.first?.sentAt ?? 0;
    const operations = batches.values().flatMap((batch) => batch.operations);
    while (batches.first) batches.shift();
    this.open = undefined;
    const mayCommit =
      operations.length > 0 &&
      (session.transactionStart === undefined || operations.some(({ statement }) => statement.commits));
    return session.lose(operations, mayCommit, () => this.database.untilGone(this.client.processID, sentAt));
  }
}

function newBatch(): Batch {
  return { operations: [], sentAt: monotonicNow(), mayWait: true, counted: 0 };
}

function isOneStatement({ operations }: Batch): boolean {
  return operations.length === 1 && operations[0]!.statement.verbs.length === 1;
}
