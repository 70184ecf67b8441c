import type { Partition, Store } from '../stores/contract.js';
import { memoryStore } from '../stores/memory/index.js';
import { type Deferred, deferred } from '../support/maybe.js';
import { badOption, hasMethods, oneOf } from '../support/options.js';

const OPERATIONS = ['ticket', 'get', 'set', 'amend', 'commit'] as const;

/** Every read starts with `ticket` and `get`. `set` stores a load, and `commit` is an eviction or put. */
export type StoreOperation = (typeof OPERATIONS)[number];

export interface Hold {
  /** Resolves when the operation has been called. */
  readonly started: Promise<void>;
  release(): void;
}

export interface FaultyStore extends Store {
  /** Makes these operations, or all, reject until `heal`. */
  fail(...operations: StoreOperation[]): void;
  /** Holds up the next call of an operation until it is released. */
  holdNext(operation: StoreOperation): Hold;
  /** Stops all failures and releases all holds. */
  heal(): void;
}

/**
 * Wraps a store so that a test can make it fail or stall.
 *
 * @example
 * const store = faultyStore();
 * const cache = createCache({ store });
 * store.fail('get');
 * await cache.getOrLoad('key', () => 'loaded anyway');
 */
export function faultyStore(inner: Store = memoryStore()): FaultyStore {
  if (!hasMethods(inner, 'open'))
    throw badOption('the argument of faultyStore()', inner, 'a store, such as memoryStore()');
  const failing = new Set<StoreOperation>();
  const holds = new Set<{ operation: StoreOperation | undefined; started: Deferred<void>; released: Deferred<void> }>();
  const known = (operation: StoreOperation): StoreOperation => oneOf(operation, OPERATIONS, 'the store operation');

  function intercept(operation: StoreOperation, call: () => unknown): unknown {
    const proceed = (): unknown =>
      failing.has(operation) ? Promise.reject(new Error(`injected failure in ${operation}`)) : call();
    const hold = [...holds].find((each) => each.operation === operation);
    if (!hold) return proceed();
    hold.operation = undefined;
    hold.started.resolve();
    return hold.released.promise.then(proceed);
  }

  return {
    serializes: inner.serializes,
    open: (...opened) =>
      new Proxy(inner.open(...opened), {
        get(partition, name: keyof Partition) {
          const method = partition[name]?.bind(partition) as ((...args: unknown[]) => unknown) | undefined;
          const operation = OPERATIONS.find((each) => each === name);
          return operation ? (...args: unknown[]) => intercept(operation, () => method!(...args)) : method;
        },
      }),
    fail(...operations) {
      for (const operation of operations.length > 0 ? operations : OPERATIONS) failing.add(known(operation));
    },
    holdNext(operation) {
      const hold = { operation: known(operation), started: deferred(), released: deferred() };
      holds.add(hold);
      void hold.released.promise.then(() => holds.delete(hold));
      return { started: hold.started.promise, release: () => hold.released.resolve() };
    },
    heal() {
      failing.clear();
      for (const { released } of holds) released.resolve();
    },
  };
}
