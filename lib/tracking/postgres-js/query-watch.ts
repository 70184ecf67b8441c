/*
 * Follows one query of postgres.js, which is a promise that runs when it is first awaited:
 *
 *     asked    in the caller's async context. Its text is not built yet, so a stand-in holds its place in the load.
 *     sent     it has a connection and a text, and its operation replaces the stand-in
 *     ended    the driver settles the promise, which the watcher holds back until its writes have been invalidated
 */
import { type Duplex, Writable } from 'node:stream';
import { setImmediate } from 'node:timers';
import { monotonicNow } from '../../support/clock.js';
import { andThen, isPromise, type MaybePromise, noop, orElse } from '../../support/maybe.js';
import { currentReads, withReads } from '../context.js';
import { type Footprint, NOTHING, READS_EVERYTHING } from '../footprint.js';
import { hasDeliveries, noteDelivery } from '../listeners.js';
import { Operation } from '../reads.js';
import { refuseResult } from '../session.js';
import { SqlOperation } from '../sql/sql-operation.js';
import type { Statement, Statements } from '../sql/statement.js';
import type { Watch } from '../watch.js';
import type { Connection, Outcome } from './connection.js';
import { type Options, type Query, type Result, settlersOf, textOf } from './driver.js';
import { noteParameters, noteResult } from './executions.js';
import type { Pool } from './pool.js';

/** What the queries of one watcher have in common. */
export interface QueryHost {
  readonly watch: Watch;
  readonly pool: Pool;
  readonly options: Options;
  readonly statements: Statements;
  /** How many results wait for a task of their own. */
  queued: number;
}

type Callback = (...args: unknown[]) => unknown;

interface Failure {
  readonly name?: string;
  readonly code?: string;
  readonly severity?: string;
  readonly cause?: Failure;
}

/** The errors for a relation or function that does not exist. It may be made before the statement comes again. */
const UNDEFINED = ['42P01', '42883'];
/** The codes of the driver and of Node for a connection that has gone. */
const CLOSED = /^(CONNECTION_|CANCEL_UNANSWERED$|E[A-Z]+$)/;

/** A query as it is known before it is sent: by its text without fragments. */
class StandIn extends Operation {
  readonly text: string;
  readonly mayWrite: boolean;

  constructor(
    readonly statement: Statement,
    private readonly pool: Pool,
  ) {
    super(currentReads());
    [this.text, this.mayWrite] = [`unsent ${statement.verbs[0]}`, statement.mayWrite];
  }

  footprint(): MaybePromise<Footprint> {
    const { statement } = this;
    if (this.state !== 'pending' || !statement.touchesRows) return NOTHING;
    return statement.writes.size > 0 ? new SqlOperation(statement, this.pool).footprint() : READS_EVERYTHING;
  }
}

export class QueryWatch {
  /** Set while the application has yet to learn how it has ended. */
  held: Promise<unknown> | undefined;
  private readonly askedAt = monotonicNow();
  private readonly standIn: StandIn;
  private sent: { readonly operation: SqlOperation; readonly connection: Connection } | undefined;
  private hasEnded = false;

  /** The parts of a batch share a transaction that no statement begins. */
  constructor(
    private readonly host: QueryHost,
    private readonly query: Query,
    private readonly isInBatch = false,
  ) {
    const { strings } = query;
    const guess = this.statementOf(strings.length === 1 ? strings[0]! : strings.join('$1'));
    this.standIn = new StandIn(guess, host.pool);
    this.standIn.reads?.addOperation(this.standIn);
    if (guess.verbs.includes('begin') || guess.verbs.includes('start')) host.pool.beginning.add(query);
    // Other connections must know of a write from the moment when the server may commit it.
    if (guess.mayWrite || guess.commits) onAssignment(query, 'state', () => queueMicrotask(() => this.noteSent()));

    const [resolve, reject] = settlersOf(query);
    intercept(query, resolve, (deliver, result) => this.resolved(result as Result, deliver));
    intercept(query, reject, (deliver, error) => this.settle(() => this.failed(error), deliver));
    if (query.forEachFn) intercept(query, 'forEachFn', (call) => this.inLoad(call));
    if (query.cursorRows)
      intercept(query, 'cursorFn', (call) => (this.guarded(() => this.noteRows()), this.inLoad(call)));
  }

  /** Its batch has failed. Does nothing if it has ended already. */
  abandon(error: unknown): void {
    this.settle(() => this.failed(error), noop);
  }

  private noteSent(): void {
    if (!this.hasEnded) this.guarded(() => this.send());
  }

  /** Nothing if it has never had a connection. */
  private send(): typeof this.sent {
    const { host, query } = this;
    const text = textOf(query);
    if (!this.sent && query.state && text !== undefined) {
      const operation = withReads(this.standIn.reads, () => new SqlOperation(this.statementOf(text), host.pool));
      this.sent = { operation, connection: host.pool.connectionOf(query.state) };
      host.watch.hasSeenStatement = true;
      this.removeStandIn();
      if (operation.statement.touchesRows) this.sent.connection.session.ask(operation);
    }
    const { sent } = this;
    if (sent?.operation.needsExecution(host.watch)) noteParameters(sent.operation.execution, query);
    sent?.connection.send(sent.operation, this.askedAt);
    return sent;
  }

  /** The application is about to get the first rows of a cursor or a stream, or further ones. */
  private noteRows(): void {
    const operation = (this.hasEnded ? this.sent : this.send())?.operation;
    if (!operation) return;
    if (operation.state === 'pending') operation.state = 'done';
    noteDelivery(operation);
  }

  private resolved(result: Result, deliver: () => unknown): void {
    const { query } = this;
    if (!query.streaming || Array.isArray(result)) return this.settle(() => this.succeeded(result), deliver);
    this.guarded(() => this.followCopy(result as unknown as Duplex));
    deliver();
  }

  /** The promise of a COPY resolves with a stream, before anything is written. */
  private followCopy(stream: Duplex): void {
    this.noteRows();
    stream.once('close', () => {
      const isRead = !this.sent?.operation.mayWrite;
      const outcome: Outcome = isRead ? { kind: 'done', command: 'COPY' } : { kind: 'unknown', isClosed: false };
      this.settle(() => this.end(outcome), noop);
    });
    if (!(stream instanceof Writable)) return;
    const finish = stream._final.bind(stream);
    const final = (callback: (error?: Error | null) => void): void =>
      finish((error) => {
        const end = (): MaybePromise<unknown> =>
          error ? this.failed(error) : this.end({ kind: 'done', command: 'COPY' });
        this.settle(end, () => callback(error));
      });
    stream._final = final;
  }

  private succeeded(result: Result): MaybePromise<unknown> {
    const { query } = this;
    const operation = this.send()?.operation;
    const isWhole = !query.cursorRows && operation?.statement.verbs.length === 1;
    if (isWhole && operation.needsExecution(this.host.watch))
      noteResult(operation.execution, query, result, this.host.options);
    return this.end({ kind: 'done', command: result?.command });
  }

  private failed(error: unknown): MaybePromise<unknown> {
    const given = Object(error) as Failure;
    const { name, code = '', severity } = given.code === 'QUERY_TIMEOUT' ? (given.cause ?? given) : given;
    refuseResult(this.standIn, 'query-failed');
    const statement = this.send()?.operation.statement;
    if (name !== 'PostgresError') return this.end({ kind: 'unknown', isClosed: CLOSED.test(code) });
    if (severity === 'FATAL' || severity === 'PANIC') return this.end({ kind: 'unknown', isClosed: true });
    if (UNDEFINED.includes(code)) this.host.pool.database.forget();
    // A procedure may have committed before it failed.
    return this.end({ kind: 'refused', isUndone: !this.isInBatch && !statement?.changesSchema });
  }

  private end(outcome: Outcome): MaybePromise<unknown> {
    const { sent, host } = this;
    this.removeStandIn();
    host.pool.beginning.delete(this.query);
    const invalidating = sent?.connection.end(sent.operation, this.askedAt, outcome);
    if (sent) host.pool.noteState(sent.connection);
    return invalidating;
  }

  /** The driver may settle a promise twice, as when the connection closes after an error. Only the first time counts. */
  private settle(end: () => MaybePromise<unknown>, deliver: () => unknown): void {
    if (this.hasEnded) return void (this.held ? this.held.then(deliver) : deliver());
    this.hasEnded = true;
    const invalidating = this.guarded(end);
    const finish = (): void => {
      this.held = undefined;
      if (this.sent?.operation.statement.touchesRows) noteDelivery(this.sent.operation);
      deliver();
    };
    const { query, host } = this;
    // The results of a pipeline come together. Each gets a task, so that its load can be told from the others.
    const mustQueue = !query.cursorRows && (hasDeliveries() || host.queued > 0);
    if (!isPromise(invalidating) && !mustQueue) return finish();
    // Cancelling an active query would hit the next one on its connection.
    if (!query.cursorRows) query.active = false;
    // The application may have left the loop over a cursor, and not wait for its end.
    else host.watch.tracker.waitFor(invalidating);
    // Outside the load, which would seem to go on with the result before its own.
    this.held = withReads(undefined, () => Promise.resolve(andThen(invalidating, () => this.inLaterTask(finish))));
  }

  private inLaterTask(work: () => void): Promise<void> {
    const { host } = this;
    host.queued++;
    return new Promise((resolve) =>
      setImmediate(() => {
        host.queued--;
        resolve(work());
      }),
    );
  }

  private guarded(work: () => MaybePromise<unknown>): MaybePromise<unknown> {
    const { watch } = this.host;
    const { reads, mayWrite, statement } = this.standIn;
    const onError = (error: unknown): undefined => withReads(reads, () => watch.onError(error));
    // A request counts its own invalidations. Other work stays out of the load, which would seem to be going on.
    const context = mayWrite || statement.commits ? reads : undefined;
    return watch.isOn ? withReads(context, () => orElse(work, onError)) : undefined;
  }

  /** The driver calls the application's callbacks from its socket, but the queries that they make belong to the load. */
  private inLoad(call: () => unknown): unknown {
    const { reads } = this.standIn;
    const result = withReads(reads, call);
    // A query that the callback returns runs only when the driver awaits it.
    const then = (...args: [Callback]): unknown => withReads(reads, () => (result as Promise<unknown>).then(...args));
    return isPromise(result) ? { then } : result;
  }

  private statementOf(text: string): Statement {
    return this.host.statements.of(text, this.host.pool.database.latest?.backslashes);
  }

  private removeStandIn(): void {
    const { standIn } = this;
    standIn.state = 'done';
    for (const reads of standIn.reads?.chain() ?? []) reads.operations.delete(standIn);
  }
}

/** A batch settles after its parts, and must wait for them. */
export function watchBatch(host: QueryHost, batch: Query, parts: readonly Query[]): void {
  const watches = parts.map((part) => new QueryWatch(host, part, true));
  for (const name of settlersOf(batch)) {
    intercept(batch, name, (deliver, value) => {
      // One that fails before it is sent leaves its parts unsettled.
      if (value instanceof Error) for (const watch of watches) watch.abandon(value);
      const held = watches.flatMap((watch) => watch.held ?? []);
      return held.length === 0 ? deliver() : Promise.all(held).then(deliver);
    });
  }
}

/** Routes the calls of a function that a query holds through `around`. A cursor's iterator replaces them at each step. */
function intercept(query: Query, name: string, around: (deliver: () => unknown, value: unknown) => unknown): void {
  const functions = query as unknown as Record<string, Callback>;
  let latest = functions[name]!;
  const standIn: Callback = (...args) => around(() => latest(...args), args[0]);
  const set = (next: Callback): void => {
    latest = next;
  };
  if (query.cursorRows) Object.defineProperty(query, name, { get: () => standIn, set });
  else functions[name] = standIn;
}

function onAssignment(query: Query, name: keyof Query, listener: () => void): void {
  let value: unknown = query[name];
  const set = (next: unknown): void => {
    value = next;
    listener();
  };
  Object.defineProperty(query, name, { get: () => value, set });
}
