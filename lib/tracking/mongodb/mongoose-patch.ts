import { monotonicNow } from '../../support/clock.js';
import { currentReads, isTracking } from '../context.js';
import { type Footprint, READS_EVERYTHING } from '../footprint.js';
import { noteDelivery } from '../listeners.js';
import { Operation } from '../reads.js';
import { type Method, patch } from '../sql/patch.js';
import type { Collections } from './collections.js';
import { announceWrite } from './driver-patch.js';

/** The parts of Mongoose that the watcher uses. */
export interface Mongoose {
  readonly Collection: { readonly prototype: object };
  readonly Query: { readonly prototype: object };
  readonly Aggregate: { readonly prototype: object };
}

interface Collection {
  /** True until the connection has opened. */
  readonly buffer?: boolean;
  readonly name: string;
  readonly conn: { readonly name: string };
}

interface Query {
  readonly op?: string;
  readonly mongooseCollection?: Collection;
}

/** A query whose commands no load has kept. */
class UnknownRead extends Operation {
  readonly text = 'a Mongoose query that was started outside the load';
  readonly mayWrite = false;

  constructor(since: number) {
    super(currentReads());
    [this.since, this.state] = [since, 'done'];
  }

  footprint(): Footprint {
    return READS_EVERYTHING;
  }
}

/** Covers what Mongoose does between the application and the driver. Gives the functions that undo this. */
export function patchMongoose(mongoose: Mongoose, collections: Collections): (() => void)[] {
  // Before it has connected, Mongoose queues a call and runs it in another async context, or fails it unseen.
  const refuseIfBuffering =
    <This>(collectionOf: (self: This) => Collection | undefined) =>
    (original: Method<This>): Method<This> =>
      function (...args) {
        if (collectionOf(this)?.buffer) currentReads()?.refuse('query-failed');
        return original.apply(this, args);
      };

  // Hooks and `populate` put ticks and further queries between a command and the application. Loads that share the query's
  // promise go on only then, so what its own load has read meanwhile is delivered again.
  const exec = (original: Method<Query>): Method<Query> =>
    function (...args) {
      if (!isTracking()) return original.apply(this, args);
      const { op = '', mongooseCollection: collection } = this;
      if (collection && /update|replace|delete/i.test(op))
        announceWrite(collections, { database: collection.conn.name, collection: collection.name });
      const reads = currentReads();
      const [before, startedAt] = [new Set(reads?.operations), monotonicNow()];
      return (original.apply(this, args) as Promise<unknown>).finally(() => {
        const own = [...(reads?.operations ?? [])].filter((each) => each.state !== 'pending' && !before.has(each));
        const isComplete = reads && !reads.refusal && !reads.repeated && !reads.onLate;
        for (const operation of isComplete ? own : [new UnknownRead(startedAt)]) noteDelivery(operation);
      });
    };

  return [
    patch(
      mongoose.Collection.prototype,
      '_shouldBufferCommands',
      refuseIfBuffering((self: Collection) => self),
    ),
    patch(
      mongoose.Aggregate.prototype,
      'cursor',
      refuseIfBuffering((self: { _model?: { collection: Collection } }) => self._model?.collection),
    ),
    patch(mongoose.Query.prototype, 'exec', exec),
    patch(mongoose.Aggregate.prototype, 'exec', exec),
  ];
}
