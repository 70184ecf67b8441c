import type { ServerResponse } from 'node:http';
import type { Entry, Ticket } from '../stores/contract.js';
import type { MaybePromise } from '../support/maybe.js';
import { placeOf } from '../support/place.js';
import type { Reason } from '../support/result.js';
import type { Dependencies, Source, StartTime } from './source.js';

/** Gives names. It is asked only if the load is to be stored, so a statement of a request that hits is never read. */
export type Reading = () => MaybePromise<Iterable<string>>;

/** A cached value as a load has met it: its entry, or the place where it had none. */
export type ValueRead = { readonly source: Source; readonly key: string } & (
  | { readonly entry: Entry }
  | { readonly ticket: Ticket; readonly tags: readonly string[]; readonly basis?: Dependencies | undefined }
);

const MAX_READS = 10_000;

/** What one load, or one request so far, has read. What it reads also counts for the load around it. */
export class Reads {
  readonly names = new Set<string>();
  /** By the text of the statement. */
  readonly readings = new Map<string, Reading>();
  /** Statements whose results may have reached it: for lists of keys, and others, which count if it has made none. */
  readonly batches = new Map<string, Reading>();
  readonly mayHaveRead = new Map<string, Reading>();
  readonly values = new Map<string, ValueRead>();
  /** Those of an entry that the load has taken over. */
  readonly inherited: Dependencies[] = [];
  /** Set if what it has read may not be kept. */
  refusal: Reason | undefined;
  /** How many times it has changed names itself. */
  changes = 0;
  /** By the monotonic clock. `beginning` may be dated back from it. */
  readonly startedAt: number;
  /** Set for a request. */
  response: ServerResponse | undefined;

  constructor(
    public startTime: StartTime,
    readonly outer?: Reads,
  ) {
    this.startedAt = startTime.moment;
  }

  /** Itself and those around it. */
  *chain(): Generator<Reads> {
    yield this;
    if (this.outer) yield* this.outer.chain();
  }

  addName(name: string): void {
    if (this.hasRoom()) this.names.add(name);
    this.outer?.addName(name);
  }

  addReading(text: string, reading: Reading, list: 'readings' | 'batches' | 'mayHaveRead' = 'readings'): void {
    if (this.hasRoom()) this[list].set(text, reading);
    this.outer?.addReading(text, reading, list);
  }

  addValue(read: ValueRead): void {
    const place = placeOf(read.source.name, read.key) + ('entry' in read ? read.entry.id : '');
    if (this.hasRoom() && !this.values.has(place)) this.values.set(place, read);
    this.outer?.addValue(read);
  }

  refuse(reason: NonNullable<Reads['refusal']>): void {
    for (const reads of this.chain()) reads.refusal ??= reason;
  }

  /** It has read from a snapshot that was taken at this moment. */
  dateBack(moment: number): void {
    for (const reads of this.chain())
      if (moment < reads.startTime.moment) reads.startTime = { moment, hasWaited: true };
  }

  private hasRoom(): boolean {
    const { names, readings, batches, mayHaveRead, values } = this;
    if (names.size + readings.size + values.size + Math.max(batches.size, mayHaveRead.size) >= MAX_READS)
      this.refusal ??= 'too-many-dependencies';
    return !this.refusal;
  }
}
