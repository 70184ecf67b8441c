import { after, systemClock } from '../support/clock.js';
import { causedBy, KeepfreshError } from '../support/errors.js';
import { type MaybePromise, orElse } from '../support/maybe.js';
import { badOption, checkNames, listOf } from '../support/options.js';
import { currentReads, withReads } from './context.js';
import type { Cause } from './footprint.js';
import { ALL_TABLES } from './names.js';
import { type Tracker, trackerOf } from './tracker.js';

export interface WatchOptions {
  /** Tables that no entry depends on, such as one that every request writes. Default: none. */
  ignore?: readonly string[];
  /** Whether entries depend on rows where that can be worked out, or always on whole tables. Default: `'rows'`. */
  precision?: 'rows' | 'tables';
}

export interface Watcher {
  /** Stops watching. Writes would no longer invalidate the entries that depend on a table, so it invalidates them all. */
  close(): Promise<void>;
}

/** How often something may empty the cache before that is reported. */
const MAX_FLUSHES = 3;
const MAX_CAUSES = 200;

/** One call of a watcher's function, such as `watchPostgres`. */
export class Watch {
  readonly tracker: Tracker;
  /** In lower case, with and without their schema. */
  readonly ignored: ReadonlySet<string>;
  readonly tracksRows: boolean;
  isOn = true;
  hasSeenStatement = false;
  private readonly undo: (() => void)[] = [];
  private readonly flushes = new Map<string, { count: number; loads: number }>();

  /** `ifSilent` says why it may see no statements. */
  constructor(
    manager: unknown,
    options: WatchOptions,
    readonly place: string,
    readonly ifSilent: string,
  ) {
    this.tracker = trackerOf(manager, place);
    checkNames(options, ['ignore', 'precision'], place);
    const { precision = 'rows' } = options;
    if (precision !== 'rows' && precision !== 'tables')
      throw badOption(`precision of ${place}`, precision, "'rows' or 'tables'");
    this.tracksRows = precision === 'rows';
    const isName = (name: string): boolean => typeof name === 'string' && name !== '';
    const names = listOf(options.ignore ?? [], isName, `ignore of ${place}`, 'table names');
    this.ignored = new Set(
      names.flatMap((name) => [name, name.slice(name.lastIndexOf('.') + 1)]).map((name) => name.toLowerCase()),
    );
  }

  /** Once its patches are in place. `undo` takes them off again. */
  start(undo: readonly (() => void)[]): Watcher {
    this.undo.push(...undo);
    this.tracker.watches.add(this);
    return { close: () => this.close() };
  }

  /** A write has counted as all tables. */
  noteCause({ name, fix, isCommand }: Cause): void {
    const { flushes, tracker } = this;
    if (!flushes.has(name) && flushes.size < MAX_CAUSES) flushes.set(name, { count: 0, loads: 0 });
    const seen = flushes.get(name);
    // A migration has many such commands, with no load between them.
    if (!seen || (isCommand && seen.loads === tracker.loads)) return;
    seen.loads = tracker.loads;
    if (++seen.count !== MAX_FLUSHES) return;
    const message = `${name} counts as a write to all tables, so it keeps invalidating every tracked entry. ${fix}`;
    tracker.host.report(new KeepfreshError('KEEPFRESH_INVALIDATES_ALL', message), name);
  }

  /** The application's query goes on, whatever has happened in the watcher. */
  readonly onError = (error: unknown): undefined => {
    const what = `${this.place} failed, and invalidated every entry that read a table`;
    this.tracker.host.report(causedBy('KEEPFRESH_INTERNAL_ERROR', what, error));
    currentReads()?.refuse('error');
    this.tracker.changeBehind([ALL_TABLES]);
  };

  /** Runs a step of the watcher's, unless it is closed. */
  guard(work: () => MaybePromise<unknown>): MaybePromise<unknown> {
    return this.isOn ? orElse(work, this.onError) : undefined;
  }

  private async close(): Promise<void> {
    if (!this.isOn) return;
    this.isOn = false;
    this.tracker.watches.delete(this);
    for (const open of this.tracker.openWrites) if (open.watch === this) this.tracker.openWrites.delete(open);
    for (const open of this.tracker.unconfirmed) if (open.watch === this) this.tracker.unconfirmed.delete(open);
    for (const step of this.undo.splice(0)) step();
    await this.tracker.change([ALL_TABLES]);
  }
}

/** Asks again, ever less often, until it gives true or the watcher is closed. An error counts as false. */
export async function pollUntil(watch: Watch, isOver: () => Promise<boolean>): Promise<void> {
  for (let pause = 20; watch.isOn; pause = Math.min(pause * 1.5, 1000)) {
    await new Promise<void>((resolve) => after(systemClock, pause, resolve));
    if (await withReads(undefined, isOver).catch(() => false)) return;
  }
}
