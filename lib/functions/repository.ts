import { isDeepStrictEqual } from 'node:util';
import { partText } from '../keys/key.js';
import type { Classes } from '../support/classes.js';
import { KeepfreshError } from '../support/errors.js';
import type { MaybePromise } from '../support/maybe.js';
import { badOption } from '../support/options.js';

export type Id = string | number | bigint;

/** The tag of a repository's list, which every write evicts. */
export const LIST_TAG = 'list';

/** What `crudRoutes` and `cachedRepository` need of a data source. Records have an `id`, or the field that the option `id` names. */
export interface Repository<T, RecordId = Id, Input = T> {
  findAll(): MaybePromise<readonly T[]>;
  findById(id: RecordId): MaybePromise<T | null | undefined>;
  /** Creates or updates a record, and returns it with its id. */
  save(record: Input): MaybePromise<T>;
  deleteById(id: RecordId): unknown;
  findByIds?(ids: RecordId[]): MaybePromise<readonly T[]>;
  saveAll?(records: Input[]): MaybePromise<readonly T[]>;
}

/** The field that holds the records' id. */
export class IdField {
  readonly name: string;

  constructor(
    option: string | undefined,
    private readonly place: string,
    private readonly classes?: Classes,
  ) {
    if (option !== undefined && (typeof option !== 'string' || !/^[^\s.{}=*]+$/.test(option))) {
      throw badOption(`id of ${place}`, option, 'the name of a field, such as "_id"');
    }
    this.name = option ?? 'id';
  }

  of(record: unknown): unknown {
    return (record as Record<string, unknown> | null | undefined)?.[this.name] ?? undefined;
  }

  /** Whether `record` was found under another spelling of its id, such as `01`, which no write would evict. */
  isAlias(asked: unknown, record: unknown): boolean {
    const id = this.of(record);
    return id !== undefined && this.textOf(id) !== this.textOf(asked);
  }

  textOf(id: unknown): string {
    return partText(id, this.classes) ?? String(id);
  }

  /** Throws if the record has its id under another name. A save would then make a duplicate, or go unnoticed. */
  check(record: unknown, foundBy?: unknown): void {
    if (this.of(record) !== undefined || typeof record !== 'object' || record === null) return;
    const isId = ([name, value]: [string, unknown]): boolean =>
      partText(value, this.classes) !== undefined &&
      (foundBy === undefined
        ? name === '_id' && this.name === 'id'
        : name === '_id' || this.textOf(value) === this.textOf(foundBy));
    const [other] = Object.entries(record).find(isId) ?? [];
    if (other !== undefined) throw this.missing(`Nothing was saved. Give it id: "${other}".`);
  }

  missing(mend: string): KeepfreshError {
    return new KeepfreshError('KEEPFRESH_MISSING_ID', `a record of ${this.place} has no "${this.name}". ${mend}`);
  }
}

/**
 * Made before a save. Gives the test of whether a record that is read back shows what was saved. One that does not may
 * come from a replica or from outside the transaction. A `null` that the save has added by itself says nothing.
 */
export function confirmsSaveOf(inputs: readonly unknown[]): (saved: unknown, readBack: unknown) => boolean {
  const cleared = new Set(
    inputs.flatMap((input) => Object.entries(fieldsOf(input)).flatMap(([name, value]) => (value === null ? name : []))),
  );
  return (saved, readBack) => {
    const row = fieldsOf(readBack);
    return Object.entries(fieldsOf(saved)).every(([name, value]) => {
      const isSilent = value === undefined || (value === null && !cleared.has(name)) || !(name in row);
      return isSilent || isDeepStrictEqual(value, row[name]);
    });
  };
}

/** The records of some ORMs show their fields only in their JSON. */
function fieldsOf(record: unknown): Record<string, unknown> {
  const holder = Object(record) as { toJSON?: unknown };
  return Object(typeof holder.toJSON === 'function' ? holder.toJSON() : holder) as Record<string, unknown>;
}
