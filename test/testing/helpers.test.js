import { expect } from 'chai';
import { memoryStore } from 'keepfresh';
import { expectHit, expectMiss, faultyStore, manualClock, nullStore, storeContract } from 'keepfresh/testing';
import { rejection, source, times } from '../support/order.js';
import { runScript } from '../support/script.js';
import { testCache } from '../support/stores.js';

describe('keepfresh/testing', () => {
  it('has a clock that runs due timers in order, each at its time', () => {
    const clock = manualClock(0);
    const ran = [];
    const note = () => ran.push(clock.now());
    clock.after(30, note);
    clock.after(10, () => note() && clock.after(5, note));
    clock.after(20, note)();
    clock.after(41, note);
    clock.advance('40ms');
    expect([ran, clock.now()]).to.deep.equal([[10, 15, 30], 40]);
    expect(() => clock.advance('40')).to.throw(/KEEPFRESH_BAD_DURATION/);
  });

  it('resets every cache, its statistics and its loads in flight', async () => {
    const { stdout } = await runScript(`
      import { createCache } from 'keepfresh';
      import { mochaHooks, resetCaches } from 'keepfresh/testing';
      for (const reset of [resetCaches, mochaHooks.beforeEach]) {
        const [a, b] = [createCache(), createCache()];
        let release;
        await a.put('k', 1);
        const slow = b.getOrLoad('k', () => new Promise((resolve) => (release = resolve)));
        await reset();
        const { misses } = await b.stats();
        const next = await b.getOrLoad('k', () => 'new');
        release('old');
        await slow;
        console.log(JSON.stringify([await a.has('k'), misses, next, await b.get('k')]));
      }`);
    expect(stdout.trim().split('\n').map(JSON.parse)).to.deep.equal(times(2, () => [false, 0, 'new', 'new']));
  });

  it('does not keep a forgotten manager alive', async () => {
    const { stdout } = await runScript(
      `import { setImmediate } from 'node:timers/promises';
      import { createCache } from 'keepfresh';
      const ref = new WeakRef(createCache().manager);
      await setImmediate();
      gc();
      console.log(ref.deref() === undefined);`,
      { flags: ['--expose-gc'] },
    );
    expect(stdout).to.include('true');
  });

  it('tells hits, misses and bypasses apart, and says what it found', () => {
    const response = (status) => ({ headers: { 'cache-status': status } });
    expectHit(response('keepfresh; hit; detail=stale'));
    expectMiss({ headers: new Headers({ 'Cache-Status': 'origin; hit, keepfresh; fwd=uri-miss; stored' }) });
    expect(() => expectHit(response('origin; hit, keepfresh; fwd=uri-miss'))).to.throw(
      'Cache-Status is "keepfresh; fwd=uri-miss"',
    );
    expect(() => expectMiss(response('keepfresh; fwd=bypass; detail=credentials'))).to.throw('detail=credentials');
    expect(() => expectMiss(response(undefined))).to.throw('did not pass through keepfresh');
    expect(() => expectHit()).to.throw('.expect(expectHit)');
  });

  it('has a store that caches and shares nothing', async () => {
    const { cache } = testCache({ store: nullStore() });
    const db = source();
    await cache.put('k', 'put');
    expect(await Promise.all(times(3, () => cache.getOrLoad('k', db.read)))).to.deep.equal(['v1', 'v1', 'v1']);
    expect(db.reads).to.equal(3);
  });

  it('refuses a fault in an operation that stores do not have', () => {
    expect(() => faultyStore().fail('delete')).to.throw(/"ticket" or "get"/);
  });

  it('has a contract that fails a store without the ticket check', async () => {
    const tests = new Map();
    const careless = () => ({
      open(...args) {
        const inner = memoryStore().open(...args);
        return Object.assign(Object.create(inner), { set: (_, ...rest) => inner.set(inner.ticket(), ...rest) });
      },
    });
    storeContract('careless', careless, { describe: (_, body) => body(), it: (title, test) => tests.set(title, test) });
    await tests.get('gives an entry back as it was stored')();
    expect((await rejection(tests.get('refuses a load that a write has overtaken')())).code).to.equal('ERR_ASSERTION');
  });
});
