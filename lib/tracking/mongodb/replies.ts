/** Reads a command's reply, which the driver gives as a plain object or as bytes that it parses on demand. */
import type { WriteOutcome } from './documents.js';
import { type Document, isDocument } from './driver.js';
import { MAX_VALUES, nameOf, namesOf } from './values.js';

interface OnDemand {
  /** Null if the field is missing or has another type. */
  get(name: string | number, type: number): unknown;
  size(): number;
  toObject(options: object): Document;
}

const TYPE = {
  double: 1,
  string: 2,
  object: 3,
  array: 4,
  binary: 5,
  objectId: 7,
  boolean: 8,
  date: 9,
  int: 16,
  long: 18,
};
const ID_TYPES = [TYPE.objectId, TYPE.string, TYPE.int, TYPE.double, TYPE.long, TYPE.binary, TYPE.date];

function isOnDemand(value: unknown): value is OnDemand {
  return !isDocument(value) && typeof (value as Partial<OnDemand> | null | undefined)?.toObject === 'function';
}

function fieldOf(document: unknown, name: string | number, ...types: number[]): unknown {
  if (!isOnDemand(document)) return (document as Document | null | undefined)?.[name];
  for (const type of types) {
    const value = document.get(name, type);
    if (value !== null) return value;
  }
  return undefined;
}

/** The id of the cursor that a reply leaves open, if it does. */
export function openCursorOf(reply: unknown): string | undefined {
  const id = String(fieldOf(fieldOf(reply, 'cursor', TYPE.object), 'id', TYPE.long) ?? 0);
  return id === '0' ? undefined : id;
}

/** The names of the ids in a cursor's batch, unless they are too many or one has none. */
export function idsIn(reply: unknown): string[] | undefined {
  const cursor = fieldOf(reply, 'cursor', TYPE.object);
  const batch = fieldOf(cursor, 'firstBatch', TYPE.array) ?? fieldOf(cursor, 'nextBatch', TYPE.array);
  const length = isOnDemand(batch) ? batch.size() : (batch as unknown[] | undefined)?.length;
  if (length === undefined || length > MAX_VALUES) return undefined;
  return namesOf(Array.from({ length }, (_, index) => fieldOf(fieldOf(batch, index, TYPE.object), '_id', ...ID_TYPES)));
}

export function outcomeOf(reply: unknown): WriteOutcome {
  const has = (name: string, type: number): boolean => fieldOf(reply, name, type) !== undefined;
  // Only findAndModify has this.
  const details = fieldOf(reply, 'lastErrorObject', TYPE.object);
  const count = fieldOf(details ?? reply, 'n', TYPE.int, TYPE.long, TYPE.double);
  // An unacknowledged write has no count, and one that has failed halfway leaves out what it did.
  if (count === undefined || has('writeErrors', TYPE.array)) return { mayHaveMatched: true, mayHaveUpserted: true };
  const mayHaveMatched = Number(count) !== 0;
  if (!details) return { mayHaveMatched, mayHaveUpserted: has('upserted', TYPE.array) };
  const id = nameOf(fieldOf(fieldOf(reply, 'value', TYPE.object), '_id', ...ID_TYPES));
  return { mayHaveMatched, mayHaveUpserted: fieldOf(details, 'updatedExisting', TYPE.boolean) !== true, id };
}
