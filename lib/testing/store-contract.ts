import type { Store } from '../stores/contract.js';
import type { MaybePromise } from '../support/maybe.js';
import { badOption, hasMethods } from '../support/options.js';
import { manualClock } from './clock.js';
import { StoreProbe } from './store-probe.js';
import { STORE_RULES } from './store-rules.js';

/** The two functions of mocha, Jest, Vitest or `node:test`. */
export interface TestRunner {
  describe(title: string, body: () => void): unknown;
  it(title: string, test: () => Promise<void>): unknown;
}

/**
 * Declares the tests that every store must pass. `makeStore` returns an empty store for each. `runner` defaults to the global
 * `describe` and `it`.
 *
 * @example
 * import { describe, it } from 'node:test';
 *
 * storeContract('my store', () => memoryStore(), { describe, it });
 */
export function storeContract(
  name: string,
  makeStore: () => MaybePromise<Store>,
  runner = globalThis as unknown as TestRunner,
): void {
  if (!hasMethods(runner, 'describe', 'it'))
    throw badOption('the runner of storeContract()', runner, '{ describe, it } from your test runner');
  runner.describe(`the store contract: ${name}`, () => {
    for (const [title, rule] of Object.entries(STORE_RULES)) {
      runner.it(title, async () => {
        const store = await makeStore();
        const clock = manualClock();
        const probes = ['one', 'other'].map((cache) => new StoreProbe(store.open(cache, clock), clock));
        try {
          await rule(probes[0]!, probes[1]!);
        } finally {
          for (const { partition } of probes) await partition.close?.();
        }
      });
    }
  });
}
