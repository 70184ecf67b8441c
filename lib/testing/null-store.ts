import type { Store } from '../stores/contract.js';
import { noop } from '../support/maybe.js';

/**
 * Creates a store that caches nothing and shares no loads, so that every read reaches its handler.
 *
 * @example
 * createCacheManager({ store: nullStore() });
 */
export function nullStore(): Store {
  return {
    open: () => ({
      ticket: () => ({ epoch: '', position: 0 }),
      overtaken: () => true,
      get: () => undefined,
      set: () => 'store-full',
      amend: noop,
      commit: () => ({ applied: true, removed: 0, stored: 0 }),
      usage: () => ({ entries: 0, bytes: 0, dropped: { size: 0, expired: 0 } }),
      list: () => ({ keys: [] }),
    }),
  };
}
