import { isWord, type Token } from '../sql/tokens.js';
import type { Operands } from './conditions.js';
import type { KeyType } from './tables.js';

/** More values than this count as unknown. */
export const MAX_VALUES = 200;
const MAX_TEXT = 100;

/** A statement's parameters, by their position or name. `undefined` is unknown. */
export type ParameterReader = (token: Token) => unknown;

/** A statement's whole result. `names` is absent if the driver has given rows as lists. */
export interface ResultRows {
  readonly names: readonly string[] | undefined;
  readonly rows: readonly (readonly unknown[])[];
  /** The application has taken only these first rows, as a LIMIT would. */
  readonly isCut: boolean;
}

/** The values that a column is among. Absent if they are unknown. NULL equals nothing, and is left out. */
export type Values = readonly string[] | undefined;

/** One spelling for all values that the database takes as equal. Different values may have the same one. */
function spellingOf(value: unknown, type: KeyType): string | undefined {
  if (typeof value === 'bigint' || Number.isSafeInteger(value)) return type === 'integer' ? String(value) : undefined;
  if (typeof value !== 'string' || value.includes('\0')) return undefined;
  if (type === 'text') {
    let end = Math.min(value.length, MAX_TEXT);
    while (value[end - 1] === ' ') end--;
    // A lone surrogate reaches the database as U+FFFD.
    return value.slice(0, end).replace(/[\ud800-\udfff]/g, '\ufffd');
  }
  if (value.length > MAX_TEXT) return undefined;
  if (type === 'integer') return /^ *[+-]?\d{1,18} *$/.test(value) ? String(BigInt(value.replace('+', ''))) : undefined;
  const hex = value.replace(/[{}-]/g, '').toLowerCase();
  return /^[\da-f]{32}$/.test(hex) ? hex : undefined;
}

export function valuesOf(given: readonly unknown[], type: KeyType | undefined): Values {
  if (!type) return undefined;
  const values = new Set<string>();
  for (const value of given) {
    if (value === null) continue;
    const spelling = spellingOf(value, type);
    if (spelling === undefined || values.add(spelling).size > MAX_VALUES) return undefined;
  }
  return [...values];
}

/** What a bare literal or parameter stands for. */
export function literalOf(token: Token, parameters: ParameterReader): unknown {
  const { kind, text } = token;
  if (kind === 'parameter') return parameters(token);
  if (kind === 'number') return /^\d{1,18}$/.test(text) ? BigInt(text) : undefined;
  // What a backslash means depends on the session.
  if (kind === 'string') return text.includes('\\') ? undefined : text;
  return isWord(token, 'null') ? null : undefined;
}

/** The values of a condition such as `c IN (1, $2)`. */
export function valuesIn(
  { tokens, isArray }: Operands,
  type: KeyType | undefined,
  parameters: ParameterReader,
): Values {
  const given = tokens.map((token) => literalOf(token, parameters));
  if (!isArray) return valuesOf(given, type);
  return Array.isArray(given[0]) ? valuesOf(given[0], type) : undefined;
}

/** One column of a result, if the result has the columns that were expected. */
export function columnOf(
  result: ResultRows | undefined,
  expected: readonly (string | undefined)[],
  index: number,
): unknown[] | undefined {
  if (!result) return undefined;
  const { names, rows } = result;
  if (rows.length === 0) return [];
  const isExpected =
    rows[0]!.length === expected.length && (!names || names[index]?.toLowerCase() === expected[index]?.toLowerCase());
  return isExpected ? rows.map((row) => row[index]) : undefined;
}
