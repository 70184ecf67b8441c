import { KeepfreshError } from '../../support/errors.js';
import { orElse } from '../../support/maybe.js';
import { hasMethods } from '../../support/options.js';
import { currentReads, withReads } from '../context.js';
import { type Footprint, NOTHING, READS_EVERYTHING } from '../footprint.js';
import { inOwnTask } from '../listeners.js';
import type { Reads } from '../reads.js';
import { Operation } from '../reads.js';
import { type Method, patch } from '../sql/patch.js';
import type { Watch } from '../watch.js';
import { words } from '../words.js';
import type { Namespace } from './access.js';
import type { Collections } from './collections.js';
import type { CommandWatch } from './command-watch.js';
import type { Client, Driver, SendCommand } from './driver.js';
import { hasAnnouncedWrite, WriteOperation } from './operations.js';

const WRITE_METHODS = words(`insertOne insertMany updateOne updateMany replaceOne deleteOne deleteMany bulkWrite
  findOneAndUpdate findOneAndReplace findOneAndDelete`);
/** Every way to get documents from a cursor goes through one of these. */
const CURSOR_METHODS = ['next', 'tryNext', 'hasNext', 'readBufferedDocuments'];

/** Puts the watcher into the driver, and gives the function that takes it out again. */
export function patchDriver(
  watch: Watch,
  driver: Driver,
  commands: CommandWatch,
  collections: Collections,
): () => void {
  const undo: (() => void)[] = [];
  let state: 'waiting' | 'patched' | 'unfit' = 'waiting';

  /** The private classes can be reached only through a client that has a server. */
  function patchInternals({ topology }: Client, event: unknown): void {
    const pool = topology?.s?.servers?.values().next().value?.pool;
    const connection = pool?.options?.connectionType?.prototype;
    if (hasMethods(connection, 'command') && hasMethods(pool, 'checkOut') && hasMethods(topology, 'selectServer')) {
      state = 'patched';
      undo.push(
        patch<SendCommand>(connection!, 'command', (send) => commands.wrap(send)),
        patch(Object.getPrototypeOf(pool), 'checkOut', inTurn),
        patch(Object.getPrototypeOf(topology), 'selectServer', watchingWait),
      );
    } else if (event === 'connectionCheckedOut') {
      state = 'unfit';
      const message = `${watch.place} cannot see the commands of this version of the MongoDB driver, so no load that uses it is cached. Use version 6.5 to 7.`;
      watch.tracker.host.report(new KeepfreshError('KEEPFRESH_NOT_TRACKED', message));
    }
  }
  const emit = (original: Method<Client>): Method<Client> =>
    function (...args) {
      if (state === 'waiting') void orElse(() => patchInternals(this, args[0]), watch.onError);
      if (state === 'unfit') currentReads()?.refuse('error');
      return original.apply(this, args);
    };
  const write = (original: Method<{ dbName: string; collectionName: string }>): typeof original =>
    function (...args) {
      announceWrite(collections, { database: this.dbName, collection: this.collectionName });
      return original.apply(this, args);
    };
  const openers = new WeakMap<object, Reads | undefined>();
  const read = (original: Method<{ id?: unknown }>): typeof original =>
    function (...args) {
      const reads = currentReads();
      if (this.id === undefined) openers.set(this, reads);
      // Its documents may be older than this load, which has not seen the command that fetched them.
      else if (reads && !isWithin(openers.get(this), reads)) reads.refuse('transaction');
      return original.apply(this, args);
    };

  undo.push(
    patch(driver.MongoClient.prototype, 'emit', emit),
    patch(driver.MongoClient.prototype, 'connect', watchingWait),
    ...Array.from(WRITE_METHODS, (name) => patch(driver.Collection.prototype, name, write)),
    ...CURSOR_METHODS.map((name) => patch(driver.AbstractCursor.prototype, name, read)),
  );
  return () => undo.splice(0).forEach((step) => step());
}

/** A command is sent only once it has a connection. A handler that does not wait for its write has responded by then. */
export function announceWrite(collections: Collections, namespace: Namespace): void {
  currentReads()?.addOperation(new WriteOperation(collections.namesOf([namespace])));
}

function isWithin(inner: Reads | undefined, outer: Reads): boolean {
  return inner !== undefined && (inner === outer || isWithin(inner.outer, outer));
}

/** Stands in a load for a query that has no connection yet. */
class Waiting extends Operation {
  readonly text = 'a wait for a connection';
  readonly mayWrite = false;

  constructor() {
    super(currentReads());
    // A write is announced instead, and need not be waited for if its collection is ignored.
    if (!hasAnnouncedWrite(this.reads)) this.reads?.addOperation(this);
  }

  footprint(): Footprint {
    return this.state === 'pending' ? READS_EVERYTHING : NOTHING;
  }

  end(hasFailed: boolean): void {
    this.state = 'done';
    if (hasFailed) this.reads?.refuse('query-failed');
    for (const reads of this.reads?.chain() ?? []) reads.operations.delete(this);
  }
}

/** A load that cannot reach the server, or gives up waiting for it, may respond with a fallback, which must not be stored. */
function watchingWait(original: Method<unknown>): Method<unknown> {
  return function (...args) {
    if (!currentReads()) return original.apply(this, args);
    const [waiting, callback] = [new Waiting(), args.at(-1)];
    // Version 6.5 selects a server with a callback.
    if (typeof callback === 'function') {
      const own: Method<void> = (error, result) => (waiting.end(Boolean(error)), callback(error, result));
      return original.call(this, ...args.slice(0, -1), own);
    }
    return (original.apply(this, args) as Promise<unknown>).then(
      (result) => (waiting.end(false), result),
      (error: unknown) => (waiting.end(true), Promise.reject(error)),
    );
  };
}

/** A load that gets the connection which another has freed must not seem to have got that one's result. */
function inTurn(checkOut: Method<unknown>): Method<unknown> {
  return watchingWait(function (...args) {
    if (!currentReads()) return checkOut.apply(this, args);
    return new Promise((resolve, reject) => {
      const handOver = inOwnTask(resolve);
      withReads(undefined, () => void (checkOut.apply(this, args) as Promise<unknown>).then(handOver, reject));
    });
  });
}
