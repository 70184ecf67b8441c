import type { Execution } from '../sql/execution.js';
import { plainOf } from '../sql/execution.js';
import type { Command, TypeCast } from './mysql2.js';

const INTEGER_TYPES = ['TINY', 'SHORT', 'INT24', 'LONG', 'LONGLONG'];

/** Before the application gets them. A stream's rows are not kept, and so are unknown. */
export function noteRows(command: Command, execution: Execution): void {
  const [names, rows] = [command._fields?.[0]?.map(({ name }) => name), command._rows?.[0]];
  if (!command.onResult || !names || !Array.isArray(rows) || command._rows!.length > 1) return;
  const isUnique = new Set(names).size === names.length;
  execution.beginResult(names);
  for (const row of rows as (unknown[] | Record<string, unknown>)[]) {
    const values = Array.isArray(row) ? row : isUnique && names.map((name) => row[name]);
    if (!values || !execution.addRow(values.map(plainOf), 50 * names.length)) return;
  }
  execution.endResult();
}

/** Calls `onChange` if the application's `typeCast` turns an integer into another value, which then says nothing of the row. */
export function watchTypeCast(command: Command, onChange: () => void): void {
  const { options } = command;
  const own = options?.typeCast;
  if (typeof own !== 'function') return;
  const typeCast: TypeCast = (field, next) => {
    let parsed: unknown;
    const value = own(field, () => (parsed = next()));
    // A boolean, as many make of TINYINT(1), is not taken for a key.
    if (value !== parsed && typeof value !== 'boolean' && INTEGER_TYPES.includes(field.type)) onChange();
    return value;
  };
  command.options = { ...options, typeCast };
}
