import type { Execution } from '../sql/execution.js';
import { plainOf } from '../sql/execution.js';
import type { SqlOperation } from '../sql/sql-operation.js';

/** One call of a prepared statement's `run`, `get`, `all` or `iterate`. */
export interface Call {
  readonly statement: object;
  readonly method: string;
  readonly args: readonly unknown[];
}

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value) && !ArrayBuffer.isView(value);

/** Whether it may return before a statement with rows has run to its end. Only libsql's statements have no text. */
export function mayLeaveUnfinished({ statement, method }: Call): boolean {
  return method === 'iterate' || (method === 'run' && !('source' in statement || 'sourceSQL' in statement));
}

export function noteArguments(execution: Execution, { args }: Call): void {
  const [first] = args;
  execution.setParameters(args.length === 1 && isRecord(first) ? first : args.flat());
}

export function noteRows({ execution, statement }: SqlOperation, { method }: Call, result: unknown): void {
  // libsql counts no changes for a statement whose rows it has not fetched.
  if (method === 'run' && !statement.words.has('returning'))
    execution.rowCount = Number((result as { changes: number | bigint }).changes);
  if (method !== 'all' && method !== 'get') return;
  const rows = method === 'all' ? (result as unknown[]) : [result].filter((row) => row !== undefined);
  // With `pluck()`, they are bare values.
  if (!rows.every((row) => isRecord(row) || Array.isArray(row))) return;
  // libsql adds this to the row of `get`.
  const names = isRecord(rows[0]) ? Object.keys(rows[0]).filter((name) => name !== '_metadata') : undefined;
  execution.beginResult(names);
  for (const row of rows) {
    const values = (names ? names.map((name) => (row as Record<string, unknown>)[name]) : (row as unknown[])).map(
      plainOf,
    );
    if (!execution.addRow(values, 50 * values.length)) return;
  }
  execution.endResult(method === 'get' && rows.length > 0);
}
