export { type ManualClock, manualClock } from './clock.js';
export { expectHit, expectMiss } from './expect.js';
export { expectFresh } from './expect-fresh.js';
export { type FaultyStore, faultyStore, type Hold, type StoreOperation } from './faulty-store.js';
export { mochaHooks } from './mocha-hooks.js';
export { nullStore } from './null-store.js';
export { resetCaches } from './reset.js';
export { storeContract, type TestRunner } from './store-contract.js';
