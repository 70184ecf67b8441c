// Interleaves reads, writes, slow loads, failures and time, and checks each read against the writes responded before it.
import { setImmediate } from 'node:timers/promises';
import { expect } from 'chai';
import fc from 'fast-check';
import { CacheEvict, CachePut } from 'keepfresh';
import { forEachSetUp } from '../support/apps.js';
import { runCleanUps } from '../support/clean-up.js';
import { gate } from '../support/order.js';
import { describeRedis, shared, storeOn } from '../support/redis.js';
import { forEachStore, STORES, testCache } from '../support/stores.js';

const LIFETIME = { ttl: '60s', refreshAfter: '30s', staleWhileRevalidate: '30s', staleIfError: '60s' };
const EVICTIONS = {
  key: (id) => ({ key: id }),
  tag: () => ({ tags: ['items'] }),
  'tag from the result': (id) => ({ tags: [`item:${id}`] }),
  clear: () => ({ all: true }),
};
const WAYS = [...Object.keys(EVICTIONS), 'put', 'path'];

const id = fc.constantFrom('1', '1', '1', '2');
const instance = fc.nat(1);
const steps = fc.array(
  fc.oneof(
    {
      weight: 5,
      arbitrary: fc.record({
        do: fc.constant('read'),
        id,
        instance,
        load: fc.constantFrom('quick', 'slow', 'slow', 'failing'),
      }),
    },
    {
      weight: 3,
      arbitrary: fc.record({
        do: fc.constant('write'),
        id,
        instance,
        way: fc.constantFrom(...WAYS),
        slow: fc.boolean(),
      }),
    },
    { weight: 3, arbitrary: fc.record({ do: fc.constant('release'), which: fc.nat(3) }) },
    { weight: 1, arbitrary: fc.record({ do: fc.constant('wait'), seconds: fc.constantFrom(35, 65, 95) }) },
  ),
  { minLength: 8, maxLength: 24 },
);

/** Versions only grow, so a read is old if it is below the last version that a write had responded for. */
class Database {
  versions = { 1: 0, 2: 0 };
  held = [];
  nextLoad = 'quick';

  async load(id) {
    const [version, how] = [this.versions[id], this.nextLoad];
    this.nextLoad = 'quick';
    if (how !== 'quick') await this.hold();
    if (how === 'failing') throw new Error('down');
    return { id, version };
  }

  async save(id, slow) {
    const version = ++this.versions[id];
    if (slow) await this.hold();
    return { id, version };
  }

  hold() {
    if (this.open) return undefined;
    this.held.push(gate());
    return this.held.at(-1).pass();
  }
}

function onValues(t, db) {
  const decorate = (decorator) => decorator((id, slow) => db.save(id, slow), { kind: 'method', name: 'save' });
  const read = t.cache.wrap((id) => db.load(id), { ...LIFETIME, key: '{args.0}', tags: ['items', 'item:{result.id}'] });
  return {
    t,
    read: (id) => read(id).catch(() => undefined),
    write: (id, way, slow) =>
      decorate(way in EVICTIONS ? CacheEvict(t.cache, EVICTIONS[way](id)) : CachePut(t.cache, { key: id }))(id, slow),
  };
}

async function onRoutes(t, db) {
  const save = t.handler(({ params, query }) => db.save(params.id, query.slow === 'true'));
  const rules = { put: t.put({ key: '{result.id}' }), path: t.evict({ path: '/items/{params.id}' }) };
  for (const way in EVICTIONS) rules[way] = t.evict(EVICTIONS[way]('{params.id}'));
  WAYS.forEach((way, index) => t.router.put(`/items/:id/way${index}`, rules[way], save));
  t.router.get(
    '/items/:id',
    t.cacheable({ ...LIFETIME, key: '{params.id}', tags: ['items', 'item:{result.id}'] }),
    t.handler(({ params }) => db.load(params.id)),
  );
  await t.start();
  let sent = 0;
  const send = (...args) => (
    sent++,
    t.exchange(...args).then(({ status, text }) => (status === 200 ? JSON.parse(text) : undefined))
  );
  return {
    t,
    arrived: () => t.arrived(sent),
    read: (id) => send(`/items/${id}`),
    write: (id, way, slow) => send(`/items/${id}/way${WAYS.indexOf(way)}?slow=${slow}`, { method: 'PUT' }),
  };
}

async function play(script, makeInstances) {
  const db = new Database();
  const instances = await makeInstances(db);
  const responded = { 1: 0, 2: 0 };
  const [pending, old] = [[], []];
  const read = async (on, id) => {
    const floor = responded[id];
    const got = await on.read(id);
    if (got && (got.version < floor || got.id !== id)) old.push({ got, floor });
  };
  for (const step of script) {
    const on = instances[(step.instance ?? 0) % instances.length];
    if (step.do === 'read') {
      db.nextLoad = step.load;
      pending.push(read(on, step.id));
    } else if (step.do === 'write') {
      pending.push(
        on
          .write(step.id, step.way, step.slow)
          .then(({ version }) => (responded[step.id] = Math.max(responded[step.id], version))),
      );
    } else if (step.do === 'release') db.held.splice(step.which % db.held.length, 1)[0]?.open();
    else for (const { t } of instances) t.clock.advance(step.seconds * 1000);
    // Lets the step get as far as it can. The promise must hold however far that is.
    await on.arrived?.();
    for (let turn = 0; turn < 4; turn++) await on.t.cache.has('none').then(setImmediate);
  }
  Object.assign(db, { open: true, nextLoad: 'quick' });
  for (const hold of db.held.reverse()) hold.open();
  await Promise.all(pending);
  for (const on of instances) for (const id in responded) await read(on, id);
  await runCleanUps();
  for (const { t } of instances) {
    expect(t.takeErrors().filter((code) => code !== 'KEEPFRESH_REFRESH_FAILED')).to.deep.equal([]);
    // A failing refresh may still be on its way.
    t.errors.push = () => 0;
  }
  expect(old, 'old reads').to.deep.equal([]);
}

const property = (makeInstances) => fc.asyncProperty(steps, (script) => play(script, makeInstances));

/** The same store with the ticket check taken out. */
function withoutTicketCheck(store) {
  return {
    open(...args) {
      const inner = store.open(...args);
      const set = (_, key, variant, entry, now) =>
        inner.set(inner.ticket(), key, variant, { ...entry, since: inner.ticket().position }, now);
      return Object.assign(Object.create(inner), {
        set,
        commit: (change, now) => inner.commit({ ...change, ticket: undefined }, now),
      });
    },
  };
}

async function expectOldRead(makeInstances) {
  const { failed, errorInstance } = await fc.check(property(makeInstances), {
    seed: 1,
    numRuns: 25,
    endOnFailure: true,
  });
  expect(failed && errorInstance.message).to.include('old reads');
}

forEachStore('the promise, for values', (makeCache) => {
  it('holds', () =>
    fc.assert(
      property((db) => [onValues(makeCache(), db)]),
      { seed: 1, numRuns: 100 },
    ));
});

forEachSetUp('the promise, for routes', (makeApp, { store, makeStore }) => {
  it('holds', () =>
    fc.assert(
      property(async (db) => [await onRoutes(makeApp(), db)]),
      { seed: 1, numRuns: 25 },
    ));
  if (store !== 'memory') return;
  it('is found broken without the ticket check', () =>
    expectOldRead(async (db) => [await onRoutes(makeApp({ store: withoutTicketCheck(makeStore()) }), db)]));
});

describe('the model of the promise', () => {
  it('finds values broken without the ticket check', () =>
    expectOldRead((db) => [onValues(testCache({ store: withoutTicketCheck(STORES.memory.make()) }), db)]));
});

describeRedis('the promise, across two instances', () => {
  let runs = 0;
  const twoStores = (prefix = `model-${runs++}:`) =>
    Object.values(shared.clients).map((client) => storeOn(client, { prefix }));
  it('holds for values', () =>
    fc.assert(
      property((db) => twoStores().map((store) => onValues(testCache({ store }), db))),
      { seed: 2, numRuns: 100 },
    ));

  it('holds for values under read leases', async () => {
    async function leased(db) {
      const prefix = `model-${runs++}:`;
      const both = Object.values(shared.clients).map((client) =>
        testCache({ store: storeOn(client, { prefix, readLease: '1m' }) }),
      );
      await both[0].cache.has('none');
      // An old epoch, so that the first write does not wait out a lease.
      await shared.clients.ioredis.hset(`${prefix}{test}:meta`, 'born', 0);
      return both.map((t) => onValues(t, db));
    }
    await fc.assert(property(leased), { seed: 3, numRuns: 100 });
  });

  forEachSetUp(
    'routes',
    (makeApp) =>
      it('holds', () =>
        fc.assert(
          property((db) => Promise.all(twoStores().map((store) => onRoutes(makeApp({ store }), db)))),
          { seed: 2, numRuns: 25 },
        )),
    ({ store }) => store === 'Redis with a memory tier',
  );
});
