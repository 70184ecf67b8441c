import type { ServerResponse } from 'node:http';
import type { Entry, Ticket } from '../stores/contract.js';
import { monotonicNow } from '../support/clock.js';
import type { MaybePromise } from '../support/maybe.js';
import { placeOf } from '../support/place.js';
import type { Reason } from '../support/result.js';
import type { Footprint, RowAnalysis } from './footprint.js';
import type { Dependencies, Source, StartTime } from './source.js';

/** A cached value as a load has met it: its entry, or the place where it had none. */
export type ValueRead = { readonly source: Source; readonly key: string } & (
  | { readonly entry: Entry }
  | { readonly ticket: Ticket; readonly tags: readonly string[]; readonly dependencies?: Dependencies | undefined }
);

/** One execution of a statement or command, on any driver. Nothing is analysed until someone needs it. */
export abstract class Operation {
  state: 'pending' | 'done' | 'failed' = 'pending';
  /** By the monotonic clock: when it was sent, or when its snapshot was taken if that was earlier. */
  since = Infinity;
  /** Set once a session has it. */
  watch: { readonly tracksRows: boolean } | undefined;
  /** Why no load that has its result may be stored. */
  refusal: Reason | undefined;
  /** Equal for executions of one statement, whatever their parameters. */
  abstract readonly text: string;
  /** False only if it is plain that it writes nothing, even without the catalog. */
  abstract readonly mayWrite: boolean;

  /** `reads` is the load or request in whose async context the application asked for it. */
  constructor(readonly reads: Reads | undefined) {}

  /** About how many bytes it keeps alive. */
  get size(): number {
    return 200 + this.text.length;
  }

  /** A promise while the catalog is being read. It must not reject. */
  abstract footprint(): MaybePromise<Footprint>;

  /** Stands in for the footprint's reads. Asked only for a load that will be stored, once the footprint is known. */
  rowsRead?(): RowAnalysis;
  /** Stands in for the footprint's writes. Asked once the footprint is known. A write that has failed or is still under way
   * has no result, and its names must cover whatever it may have changed. */
  rowsWritten?(isShared: boolean): RowAnalysis;
  /** Its text without the values in it, for the inspector. */
  describe?(): string;
}

const MAX_READS = 10_000;
/** Past this many, a statement is kept once, whatever its parameters. */
const MAX_EXECUTIONS = 250;
export const MAX_BYTES = 8 * 1024 * 1024;

/** What one load, or one request so far, has read. What it reads also counts for the load around it. */
export class Reads {
  readonly names = new Set<string>();
  readonly operations = new Set<Operation>();
  /** By their text: statements that were run too often to keep each execution. */
  repeated: Map<string, Operation> | undefined;
  /** Statements of others whose results may have reached it. */
  readonly overheard = new Set<Operation>();
  readonly values = new Map<string, ValueRead>();
  /** Those of an entry that the load has taken over. */
  readonly inherited: Dependencies[] = [];
  /** Set if what it has read may not be kept. */
  refusal: Reason | undefined;
  /** How many times it has changed names itself. */
  changes = 0;
  /** By the monotonic clock. `startTime` may be dated back from it. */
  readonly startedAt: number;
  /** Later than `startedAt` for a route's load, which starts with its request. */
  readonly createdAt = monotonicNow();
  /** How many more bytes of its statements' results may be kept, for their row names. */
  resultRoom = MAX_BYTES;
  /** A load, or a GET request. */
  readonly isForRead: boolean;
  /** Set for a request. */
  response: ServerResponse | undefined;
  /** Set once its loader has its result, so that no other's statement can reach it any more. */
  hasResult = false;
  /** Set once its load is being stored. It then keeps nothing more, and this hears of its statements instead. */
  onLate: ((operation: Operation) => void) | undefined;

  /** `room` is how many bytes of statements it may keep. */
  constructor(
    public startTime: StartTime,
    readonly outer?: Reads,
    public room = MAX_BYTES,
  ) {
    this.startedAt = startTime.moment;
    this.isForRead = room === MAX_BYTES;
  }

  /** Itself and those around it. */
  *chain(): Generator<Reads> {
    yield this;
    if (this.outer) yield* this.outer.chain();
  }

  /** The request, or the outermost load. */
  get root(): Reads {
    return this.outer?.root ?? this;
  }

  addName(name: string): void {
    if (this.hasRoom()) this.names.add(name);
    this.outer?.addName(name);
  }

  addOperation(operation: Operation): void {
    if (this.onLate) this.onLate(operation);
    else if (this.operations.size < MAX_EXECUTIONS) {
      if (this.hasRoom(operation.size)) this.operations.add(operation);
    } else if (!this.repeated?.has(operation.text) && this.hasRoom(operation.size)) {
      this.repeated ??= new Map();
      this.repeated.set(operation.text, operation);
    }
    this.outer?.addOperation(operation);
  }

  /** For a statement that has ended, and that another load has asked for. */
  overhear(operation: Operation): void {
    if (operation.reads === this || this.operations.has(operation)) return;
    if (!this.onLate && !this.overheard.has(operation) && this.hasRoom(operation.size)) this.overheard.add(operation);
    this.outer?.overhear(operation);
  }

  addValue(read: ValueRead): void {
    const place = placeOf(read.source.name, read.key) + ('entry' in read ? read.entry.id : '');
    if (this.hasRoom() && !this.values.has(place)) this.values.set(place, read);
    this.outer?.addValue(read);
  }

  refuse(reason: Reason): void {
    for (const reads of this.chain()) reads.refusal ??= reason;
  }

  /** It has read from a snapshot that was taken at this moment. */
  dateBack(moment: number): void {
    for (const reads of this.chain())
      if (moment < reads.startTime.moment) reads.startTime = { moment, hasWaited: true };
  }

  private hasRoom(bytes = 0): boolean {
    if (this.refusal) return false;
    const { names, operations, overheard, repeated, values } = this;
    this.room -= bytes;
    if (this.room >= 0 && names.size + overheard.size + (repeated?.size ?? 0) + values.size < MAX_READS) return true;
    this.refusal = 'too-many-dependencies';
    for (const kept of [operations, overheard, repeated]) kept?.clear();
    return false;
  }
}
