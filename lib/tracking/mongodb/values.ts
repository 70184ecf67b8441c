/*
 * Names for BSON values. Two values that MongoDB takes for equal must have the same name. The reverse need not hold.
 *
 *     1, 1.0, Long(1), Decimal128('1.00')   n1      all numeric types compare by value
 *     '1'                                   s1      cut at 100 characters
 *     null, /a/, { a: 1 }, [1]              none    they match in other ways than by equality
 *
 * The values come from BSON's deserializer, so they are what the server got, whatever `toBSON` and `undefined` did.
 */
import { type Document, isDocument } from './driver.js';

const MAX_TEXT = 100;
/** A reader or writer with more values than this in one field is treated as if they were unknown. */
export const MAX_VALUES = 200;
const ENCRYPTED = 6;

interface BsonValue {
  readonly _bsontype?: unknown;
  readonly sub_type?: number;
  toString(encoding?: string): string;
}

export function nameOf(value: unknown): string | undefined {
  if (typeof value === 'string') return `s${value.slice(0, MAX_TEXT)}`;
  if (typeof value === 'number' || typeof value === 'bigint') return `n${Number(value)}`;
  if (typeof value === 'boolean') return `b${value}`;
  if (value instanceof Date) return `d${value.getTime()}`;
  if (typeof value !== 'object' || value === null || isDocument(value)) return undefined;
  const bson = value as BsonValue;
  if (bson._bsontype === 'ObjectId') return `o${bson.toString()}`;
  if (bson._bsontype === 'Long' || bson._bsontype === 'Decimal128') return `n${Number(bson.toString())}`;
  if (bson._bsontype === 'Binary' && bson.sub_type !== ENCRYPTED) return `x${bson.toString('hex').slice(0, MAX_TEXT)}`;
  return undefined;
}

/** Nothing unless each value has a name. */
export function namesOf(values: readonly unknown[]): string[] | undefined {
  if (values.length > MAX_VALUES) return undefined;
  const names = values.map(nameOf);
  return names.includes(undefined) ? undefined : (names as string[]);
}

/** The values of which a field must have one to meet a filter's condition, if the condition says so. */
export function valuesRequiredBy(condition: unknown): string[] | undefined {
  if (!isDocument(condition)) return namesOf([condition]);
  // With another key first, it is a sub-document to compare with.
  if (!Object.keys(condition)[0]?.startsWith('$')) return undefined;
  if ('$eq' in condition) return namesOf([condition.$eq]);
  return Array.isArray(condition.$in) ? namesOf(condition.$in) : undefined;
}

/**
 * The values that filters can find in one top-level field of some documents, by their dotted path. Each element of an
 * array counts. Nothing if there are too many, or if a DBRef hides some.
 */
export function valuesIn(documents: readonly Document[], field: string): Map<string, Set<string>> | undefined {
  const byPath = new Map<string, Set<string>>();
  let count = 0;
  function add(path: string, value: unknown): boolean {
    if (Array.isArray(value)) return value.every((element) => add(path, element));
    if (isDocument(value)) return Object.entries(value).every(([key, inner]) => add(`${path}.${key}`, inner));
    const name = nameOf(value);
    if (name === undefined) return (value as BsonValue | null | undefined)?._bsontype !== 'DBRef';
    byPath.set(path, (byPath.get(path) ?? new Set<string>()).add(name));
    return ++count <= MAX_VALUES;
  }
  return documents.every((document) => add(field, document[field])) ? byPath : undefined;
}
