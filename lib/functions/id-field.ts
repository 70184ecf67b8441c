import { partText } from '../keys/key.js';
import type { Classes } from '../support/classes.js';
import { KeepfreshError } from '../support/errors.js';
import { badOption } from '../support/options.js';
import { tryInspect } from './read-back.js';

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
    return fieldOf(record, this.name);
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
    const [other] =
      Object.keys(record)
        .map((name): [string, unknown] => [name, fieldOf(record, name)])
        .find(isId) ?? [];
    if (other !== undefined)
      throw this.missing(`Nothing was saved. Give it id: "${other}", if that field holds the id.`);
  }

  missing(fix: string): KeepfreshError {
    return new KeepfreshError('KEEPFRESH_MISSING_ID', `a record of ${this.place} has no "${this.name}". ${fix}`);
  }
}

/** A getter that throws, such as one for a relation that was not loaded, counts as a missing field. */
function fieldOf(record: unknown, name: string): unknown {
  return tryInspect(() => (record as Record<string, unknown> | null | undefined)?.[name]) ?? undefined;
}
