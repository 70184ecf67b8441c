import type { Ticket } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { monotonicNow } from '../../support/clock.js';
import { causedBy } from '../../support/errors.js';
import type { MaybePromise } from '../../support/maybe.js';
import { andThen, isPromise } from '../../support/maybe.js';
import { withReads } from '../context.js';
import { addMarker, hasMarker, positionOf } from '../markers.js';
import { SCHEMA } from '../names.js';
import { type SessionHost, within } from '../session.js';
import type { NameHistory } from '../tracker.js';
import type { Watch } from '../watch.js';
import { announceKeyColumns } from './key-columns.js';

/** How long a load or an invalidation may wait for the catalog. The application's query never waits that long. */
const PATIENCE_MS = 2000;
/** Another program may change the schema unseen. So the catalog is read again at this age, and no write uses it at twice that. */
const REFRESH_MS = 30_000;
const RETRY_MS = 5000;
const MARKER_MS = 20 * REFRESH_MS;
const MAX_ABSENT = 2000;

interface Loaded<Definitions> {
  readonly definitions: Definitions;
  /** The schema has not changed up to here. */
  ticket: Ticket | undefined;
  readonly at: number;
}

/** The definitions of one database server's database, which are read when a statement needs them. */
export abstract class Catalog<Definitions> implements SessionHost {
  private loaded: Loaded<Definitions> | undefined;
  private keyColumns: string | undefined;
  private loading: Promise<unknown> | undefined;
  private retryAt = 0;
  private version = 0;
  /** Names that look like a relation or a call, and that a newer catalog did not have either. */
  private readonly absent = new Set<string>();

  constructor(
    readonly watch: Watch,
    private readonly databaseName: string,
  ) {}

  /** Whether an instance that shares the store has changed the schema, as far as this one has heard. */
  isOutdated(): MaybePromise<boolean> {
    const { loaded, history } = this;
    const since = loaded?.ticket;
    if (!since || !history.partition.overtaken(since, SCHEMA, [])) return false;
    // The history also says so once it has forgotten the ticket, as it does after many row names. The marker knows.
    return andThen(history.ticket(true), (ticket) => {
      const isSame = ticket?.epoch === since.epoch;
      return andThen(
        isSame && hasMarker(history, SCHEMA, '', positionOf(history, since), history.clock.now()),
        (holds) => {
          if (holds) loaded.ticket = ticket;
          else if (loaded === this.loaded) this.forget();
          return !holds;
        },
      );
    });
  }

  /** As they were last read, however long ago. */
  get latest(): Definitions | undefined {
    return this.loaded?.definitions;
  }

  /**
   * The definitions that a statement may go by, or nothing if they cannot be read. `missingIn` gives the names in the
   * statement that they lack.
   */
  definitionsFor(
    mayWrite: boolean,
    missingIn: (definitions: Definitions) => readonly string[],
  ): MaybePromise<Definitions | undefined> {
    const checking = this.isOutdated();
    if (isPromise(checking)) return checking.then(() => this.definitionsFor(mayWrite, missingIn));
    const { loaded, absent } = this;
    const age = loaded ? monotonicNow() - loaded.at : Infinity;
    if (
      loaded &&
      (!mayWrite || age < 2 * REFRESH_MS) &&
      missingIn(loaded.definitions).every((name) => absent.has(name))
    ) {
      if (age > REFRESH_MS) void this.load();
      return loaded.definitions;
    }
    if (monotonicNow() < this.retryAt) return undefined;
    // A load that is under way may have begun before the missing name was made.
    const wasUnderWay = this.loading !== undefined;
    return this.load().then(() => {
      const fresh = this.loaded;
      if (wasUnderWay || !fresh || fresh === loaded) return this.definitionsFor(mayWrite, missingIn);
      if (absent.size > MAX_ABSENT) absent.clear();
      for (const name of missingIn(fresh.definitions)) absent.add(ownText(name));
      return fresh.definitions;
    });
  }

  onWritten(names: readonly string[]): void {
    if (!names.includes(SCHEMA)) return;
    // No entry outlives this write.
    this.keyColumns = undefined;
    this.forget();
  }

  forget(): void {
    this.loaded = undefined;
    this.loading = undefined;
    this.version++;
    this.absent.clear();
  }

  /** Outside the application's pool and transactions. */
  protected abstract read(): Promise<Definitions>;

  /** A digest of the key columns, where row names depend on them. */
  protected keyColumnsOf?(definitions: Definitions): string;

  /** Gives the ticket from which a change of the schema makes these definitions outdated. */
  private async announce(definitions: Definitions, before: Ticket | undefined): Promise<Ticket | undefined> {
    const { history, watch } = this;
    const digest = watch.tracksRows ? this.keyColumnsOf?.(definitions) : undefined;
    let ticket = before;
    if (digest !== undefined && before && (await history.ticket(true))) {
      const wasCurrent = !history.partition.overtaken(before, SCHEMA, []);
      const former = this.keyColumns;
      this.keyColumns = digest;
      await announceKeyColumns(watch.tracker, digest, former);
      if (wasCurrent) ticket = (await history.ticket(true)) ?? before;
    }
    if (ticket) await addMarker(history, ticket, SCHEMA, '', [], history.clock.now() + MARKER_MS);
    return ticket;
  }

  private get history(): NameHistory {
    const { tracker } = this.watch;
    return tracker.namesOf({ store: tracker.host.stores()[0]! });
  }

  private load(): Promise<unknown> {
    if (this.loading || monotonicNow() < this.retryAt) return this.loading ?? Promise.resolve();
    const { version } = this;
    const read = async (): Promise<true> => {
      try {
        const before = await this.history.ticket(true);
        const definitions = await this.read();
        if (version !== this.version) return true;
        const ticket = await this.announce(definitions, before);
        if (version === this.version) [this.loaded, this.retryAt] = [{ definitions, ticket, at: monotonicNow() }, 0];
      } catch (error) {
        this.retryAt = monotonicNow() + RETRY_MS;
        const what = `the catalog of database "${this.databaseName}" could not be read, so each statement counts as all tables`;
        if (this.watch.isOn) this.watch.tracker.host.report(causedBy('KEEPFRESH_CATALOG_FAILED', what, error));
      }
      return true;
    };
    this.loading = withReads(undefined, async () => {
      if (!(await within(PATIENCE_MS, read()))) this.retryAt = monotonicNow() + RETRY_MS;
      if (version === this.version) this.loading = undefined;
    });
    return this.loading;
  }
}
