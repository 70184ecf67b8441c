import type { Ticket } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { monotonicNow } from '../../support/clock.js';
import { causedBy } from '../../support/errors.js';
import type { MaybePromise } from '../../support/maybe.js';
import { withReads } from '../context.js';
import { SCHEMA } from '../names.js';
import { type SessionHost, within } from '../session.js';
import type { NameHistory } from '../tracker.js';
import type { Watch } from '../watch.js';

/** How long a load or an invalidation may wait for the catalog. The application's query never waits that long. */
const PATIENCE_MS = 2000;
/** Another program may change the schema unseen. So the catalog is read again at this age, and no write uses it at twice that. */
const REFRESH_MS = 30_000;
const RETRY_MS = 5000;
const MAX_ABSENT = 2000;

/** The definitions of one database server's database, which are read when a statement needs them. */
export abstract class Catalog<Definitions> implements SessionHost {
  private loaded:
    { readonly definitions: Definitions; readonly ticket: Ticket | undefined; readonly at: number } | undefined;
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
  get isOutdated(): boolean {
    const ticket = this.loaded?.ticket;
    return ticket !== undefined && this.history.partition.overtaken(ticket, SCHEMA, []);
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
    if (this.isOutdated) this.forget();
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
    if (names.includes(SCHEMA)) this.forget();
  }

  forget(): void {
    this.loaded = undefined;
    this.loading = undefined;
    this.version++;
    this.absent.clear();
  }

  /** Outside the application's pool and transactions. */
  protected abstract read(): Promise<Definitions>;

  private get history(): NameHistory {
    const { tracker } = this.watch;
    return tracker.namesOf({ store: tracker.host.stores()[0]! });
  }

  private load(): Promise<unknown> {
    if (this.loading || monotonicNow() < this.retryAt) return this.loading ?? Promise.resolve();
    const { version } = this;
    const read = async (): Promise<true> => {
      try {
        const ticket = await this.history.ticket(true);
        const definitions = await this.read();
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
