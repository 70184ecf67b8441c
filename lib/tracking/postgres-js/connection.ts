/*
 * One connection of postgres.js. The driver does not show whether the server has a transaction open, so that is worked out
 * from the statements. In doubt the connection counts as idle, where each write is invalidated at once. If a transaction
 * was open after all, its COMMIT or ROLLBACK comes unexpected, and invalidates all tables.
 */
import type { MaybePromise } from '../../support/maybe.js';
import { ALL_TABLES } from '../names.js';
import type { Database } from '../postgres/database.js';
import { refuseResult, Session } from '../session.js';
import type { SqlOperation } from '../sql/sql-operation.js';
import type { Statement } from '../sql/statement.js';
import { isMark, isWord, type Token } from '../sql/tokens.js';

type Step = 'begin' | 'commit' | 'rollback';

/** How a statement has ended. */
export type Outcome =
  | { readonly kind: 'done'; readonly command: string | null | undefined }
  /** The server has refused it. With `isUndone`, nothing of it remains. */
  | { readonly kind: 'refused'; readonly isUndone: boolean }
  /** The server may still be at work on it. With `isClosed`, the connection has gone. */
  | { readonly kind: 'unknown'; readonly isClosed: boolean };

const CONTROL_VERBS = ['begin', 'start', 'commit', 'end', 'rollback', 'abort', 'prepare'];

/** What a text does to transactions, in order. */
export function stepsOf(statement: Statement): readonly Step[] {
  if (!statement.verbs.some((verb) => CONTROL_VERBS.includes(verb))) return [];
  const parts: Token[][] = [[]];
  for (const token of statement.tokens()) {
    if (isMark(token, ';')) parts.push([]);
    else parts.at(-1)!.push(token);
  }
  return parts.flatMap(([first, ...rest]): Step[] => {
    const is = (...verbs: string[]): boolean => verbs.some((verb) => isWord(first, verb));
    const has = (word: string): boolean => rest.some((token) => isWord(token, word));
    if (is('begin', 'start')) return ['begin'];
    if (is('prepare')) return isWord(rest[0], 'transaction') && !has('as') ? ['commit'] : [];
    if (!is('commit', 'end', 'rollback', 'abort') || has('to') || has('prepared')) return [];
    const ending = is('commit', 'end') ? 'commit' : 'rollback';
    return has('chain') && !has('no') ? [ending, 'begin'] : [ending];
  });
}

export class Connection {
  readonly session: Session;

  constructor(
    private readonly database: Database,
    readonly pid: number | null,
  ) {
    this.session = new Session(database);
  }

  get isInTransaction(): boolean {
    return this.session.transactionStart !== undefined;
  }

  /** It may be called again for the same statement, once those before it in the pipeline have ended. */
  send(operation: SqlOperation, askedAt: number): void {
    const { session } = this;
    const { statement } = operation;
    if (statement.importsSnapshot && this.isInTransaction) session.transactionStart = -Infinity;
    if (statement.commits) session.sendCommit();
    if (!statement.touchesRows) return;
    session.send(operation, askedAt);
    if (statement.fetches && !this.isInTransaction) refuseResult(operation, 'transaction');
  }

  /** The application must not learn of the outcome before this has resolved. */
  end(operation: SqlOperation, askedAt: number, outcome: Outcome): MaybePromise<unknown> {
    const { session, isInTransaction: wasOpen } = this;
    const { statement } = operation;
    const steps = stepsOf(statement);
    if (outcome.kind === 'unknown' && (outcome.isClosed || !wasOpen || steps.length > 0)) {
      const gone = (): Promise<void> => this.database.untilGone(outcome.isClosed ? this.pid : null, askedAt);
      return session.lose([operation], !wasOpen || steps.includes('commit'), gone);
    }

    const isAlone = statement.verbs.length === 1;
    const isDone = outcome.kind === 'done';
    session.end(operation, !isDone, outcome.kind === 'refused' && outcome.isUndone && isAlone);
    const isOpen = steps.length === 0 ? wasOpen : isDone && steps.at(-1) === 'begin';
    if (session.hasWritten && (isOpen || steps.includes('rollback'))) refuseResult(operation, 'transaction');
    const hasEnded = steps.some((step) => step !== 'begin');
    // The server turns the COMMIT of a failed transaction into a ROLLBACK.
    if (hasEnded && isAlone && isDone && outcome.command === 'ROLLBACK') session.rollBack();
    if (hasEnded && isDone && !wasOpen && steps[0] !== 'begin') session.written.add(ALL_TABLES);
    if (hasEnded) session.settle(false, askedAt);
    const invalidating = hasEnded || !isOpen ? session.commit({ keep: isOpen && !isAlone }) : undefined;
    session.settle(isOpen, askedAt);
    return invalidating;
  }

  /** It has closed with no statement under way, and the server has rolled its transaction back. */
  drop(): void {
    this.session.rollBack();
    this.session.settle(false, 0);
  }
}
