/*
 * Every operation of the driver ends in one call of `Connection#command`, in the async context of whoever asked for it.
 * The watcher stands in for that method:
 *
 *     1. before   the command becomes an operation of the running load, dated by its transaction if it has one
 *     2. send     an unacknowledged write is followed by a ping, which the server handles only after it
 *     3. after    what it wrote is invalidated, also if it failed, as MongoDB does not undo the part that was done
 *     4. deliver  only then does the application get the result or the error
 */
import { setImmediate } from 'node:timers/promises';
import { KeepfreshError } from '../../support/errors.js';
import { isPromise, type MaybePromise, orElse } from '../../support/maybe.js';
import { currentReads } from '../context.js';
import type { Footprint } from '../footprint.js';
import { noteDelivery } from '../listeners.js';
import { ALL_TABLES } from '../names.js';
import type { Operation } from '../reads.js';
import { refuseResult, Session } from '../session.js';
import type { Watch } from '../watch.js';
import { HOUSEKEEPING } from './access.js';
import { type CommandOptions, type Connection, type Document, OWN_COMMENT, type SendCommand } from './driver.js';
import { untilEnded } from './lost-write.js';
import { type CommandHost, CommandOperation, hasAnnouncedWrite, WriteOperation } from './operations.js';
import { openCursorOf } from './replies.js';
import { type Transaction, Transactions } from './transactions.js';

/** A command on its way. */
interface Call {
  readonly connection: Connection;
  readonly database: string;
  readonly name: string;
  readonly command: Document;
  readonly options: CommandOptions;
}

type Ending =
  { readonly hasFailed: false; readonly reply: unknown } | { readonly hasFailed: true; readonly error: unknown };

/** What is left to do when a command has ended. */
interface Watched {
  /** The operation whose data the application is about to get. */
  readonly delivers?: Operation | undefined;
  end(ending: Ending): MaybePromise<unknown>;
}

/** These read the primary's newest data. The others wait for replication. */
const CURRENT_LEVELS = [undefined, 'local', 'available', 'linearizable'];

const SERVER_ERRORS: readonly unknown[] = ['MongoServerError', 'MongoWriteConcernError'];

export class CommandWatch {
  private readonly transactions: Transactions;
  /** The operations that have opened cursors, by the cursors' session and id. */
  private readonly cursors = new WeakMap<object, Map<string, CommandOperation>>();

  constructor(
    private readonly watch: Watch,
    private readonly host: CommandHost,
  ) {
    this.transactions = new Transactions(watch);
  }

  /** Gives the stand-in for `Connection#command`. */
  wrap(send: SendCommand): SendCommand {
    const run = this.run.bind(this, send);
    return function (...args) {
      const [{ db: database }, command, options = {}] = args;
      const name = Object.keys(command)[0] ?? '';
      if (HOUSEKEEPING.has(name) || command.comment === OWN_COMMENT) return send.apply(this, args);
      return run({ connection: this, database, name, command, options }, args);
    };
  }

  private async run(send: SendCommand, call: Call, args: Parameters<SendCommand>): Promise<unknown> {
    const { watch } = this;
    const watched = orElse(() => this.begin(call), watch.onError) as Watched | undefined;
    let ending: Ending;
    try {
      ending = { hasFailed: false, reply: await send.apply(call.connection, args) };
    } catch (error) {
      ending = { hasFailed: true, error };
    }
    const known = !ending.hasFailed && isUnacknowledged(call) ? await barrier(send, call, ending) : ending;
    const end = (): MaybePromise<unknown> => (watched ? watched.end(known) : watch.tracker.change([ALL_TABLES]));
    const invalidating = watch.guard(end);
    // In a task of its own, as it came, so that the loads which go on with it can be told from others.
    if (isPromise(invalidating)) await invalidating.then(() => setImmediate());
    if (watched?.delivers) noteDelivery(watched.delivers);
    if (ending.hasFailed) throw ending.error;
    return ending.reply;
  }

  private begin(call: Call): Watched {
    const { name, options } = call;
    const { session: owner } = options;
    this.watch.hasSeenStatement = true;
    if (name === 'getMore' || name === 'killCursors') return this.beginOnCursor(call);
    if (owner && name === 'commitTransaction') return this.beginCommit(call, this.transactions.of(owner));
    if (owner && name === 'abortTransaction') return { end: () => this.transactions.of(owner).session.rollBack() };

    const operation = this.operationFor(call);
    if (!operation) return { end: ({ hasFailed }) => hasFailed || this.watch.tracker.change([ALL_TABLES]) };
    const transaction = owner?.inTransaction() ? this.transactions.of(owner) : undefined;
    const session = transaction?.session ?? new Session({ watch: this.watch });
    const { mayWrite } = operation;
    // It is not a late write if its load has counted it before it ended.
    const isCounted = mayWrite && operation.reads?.onLate && hasAnnouncedWrite(operation.reads);
    if (!isCounted) session.ask(operation);
    session.send(operation);
    if (!mayWrite) this.refuseIfBehind(call, operation, transaction);
    else if (transaction)
      for (const table of (operation.footprint() as Footprint).writes) transaction.tables.add(table);

    const end = (ending: Ending): MaybePromise<unknown> => {
      if (!ending.hasFailed) this.noteReply(call, operation, ending.reply);
      transaction?.refuseIfWritten(operation);
      if (!mayWrite) return endRead(operation, ending);
      return transaction ? session.end(operation, ending.hasFailed) : this.endWrite(call, session, operation, ending);
    };
    return { delivers: operation.returnsData ? operation : undefined, end };
  }

  /** Nothing for a command that BSON refuses. The driver is about to throw the same error at the application. */
  private operationFor({ database, name, command, options }: Call): CommandOperation | undefined {
    try {
      return new CommandOperation(this.host, database, name, command, options);
    } catch {
      return void currentReads()?.refuse('query-failed');
    }
  }

  /** A further batch belongs to the operation that opened the cursor. */
  private beginOnCursor(call: Call): Watched {
    const { command, options } = call;
    const open = options.session && this.cursors.get(options.session);
    const id = String(command.getMore ?? (command.cursors as unknown[] | undefined)?.[0]);
    const operation = open?.get(id);
    open?.delete(id);
    if (call.name === 'killCursors') return { delivers: operation, end: () => undefined };
    if (!operation) return { end: () => currentReads()?.refuse('transaction') };
    operation.state = 'pending';
    const end = (ending: Ending): void => {
      if (!ending.hasFailed) this.noteReply(call, operation, ending.reply);
      if (options.session?.inTransaction()) this.transactions.of(options.session).refuseIfWritten(operation);
      endRead(operation, ending);
    };
    return { delivers: operation, end };
  }

  /** A commit that has failed may have taken effect, and so may the driver's next attempt. Each invalidates. */
  private beginCommit(call: Call, { session, tables }: Transaction): Watched {
    session.sendCommit();
    const end = (ending: Ending): MaybePromise<unknown> => {
      session.settle(false, 0);
      if (!ending.hasFailed) return session.commit();
      return this.endWrite(call, new Session({ watch: this.watch }), new WriteOperation([...tables]), ending);
    };
    return { end };
  }

  private endWrite(call: Call, session: Session, operation: Operation, ending: Ending): MaybePromise<unknown> {
    if (ending.hasFailed && !isFromServer(ending.error))
      return session.lose([operation], true, () =>
        untilEnded(this.watch, call.options.session?.client, call.connection),
      );
    session.end(operation, ending.hasFailed);
    return session.commit();
  }

  private noteReply({ options: { session } }: Call, operation: CommandOperation, reply: unknown): void {
    operation.noteReply(reply);
    const id = openCursorOf(reply);
    if (id && session) this.cursors.set(session, (this.cursors.get(session) ?? new Map()).set(id, operation));
  }

  /** A read that may not see a write which has already responded must not be stored: no later write would invalidate it. */
  private refuseIfBehind(
    { connection, command, options }: Call,
    operation: Operation,
    transaction?: Transaction,
  ): void {
    if (options.session?.snapshotEnabled) return refuseResult(operation, 'transaction');
    const { type } = connection.description;
    if (type === 'Standalone') return;
    const { mode = 'primary' } = options.readPreference ?? {};
    const { level } = (transaction?.identity.options ?? (command as CommandOptions)).readConcern ?? {};
    const isPrimary = mode === 'primary' && type !== 'RSSecondary';
    if (isPrimary && CURRENT_LEVELS.includes(level)) return;
    refuseResult(operation, 'overtaken');
    if (!operation.reads) return;
    const how = isPrimary ? `has the read concern "${level}"` : 'may go to a secondary';
    const message = `A MongoDB query ${how}, so it can miss a write that has responded, and its result is not cached. Where it should be, read from the primary with the read concern "local".`;
    this.watch.tracker.host.reportOnce(
      `MongoDB query ${how}`,
      () => new KeepfreshError('KEEPFRESH_NEVER_HITS', message),
    );
  }
}

/** The session is not told, as it would look the collection up for a read that may never be stored. */
function endRead(operation: Operation, { hasFailed }: Ending): void {
  operation.state = hasFailed ? 'failed' : 'done';
  if (hasFailed) refuseResult(operation, 'query-failed');
}

function isUnacknowledged({ command, options }: Call): boolean {
  return (
    (command as CommandOptions).writeConcern?.w === 0 || options.writeConcern?.w === 0 || options.noResponse === true
  );
}

/** The server handles the commands of one connection in order. If the ping fails, the write's outcome is unknown. */
function barrier(send: SendCommand, { connection, database }: Call, ending: Ending): Promise<Ending> {
  return send.call(connection, { db: database }, { ping: 1 }, {}).then(
    () => ending,
    (error: unknown) => ({ hasFailed: true, error }),
  );
}

/** Whether the server has responded, and so has stopped working on the command. */
function isFromServer(error: unknown): boolean {
  const { name, cause } = Object(error) as Error;
  return [name, (cause as Error | undefined)?.name].some((each) => SERVER_ERRORS.includes(each));
}
