// The promise where features meet: routes over a repository, with preloading, outer commits, timeouts and transactions.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { expect } from 'chai';
import fc from 'fast-check';
import { cachedRepository } from 'keepfresh';
import { forEachSetUp } from '../support/apps.js';
import { runCleanUps } from '../support/clean-up.js';
import { beforeResponse, timeoutOf } from '../support/middleware.js';
import { gate, until } from '../support/order.js';

const id = fc.constantFrom('1', '1', '2');
const step = (weight, what, fields) => ({ weight, arbitrary: fc.record({ do: fc.constant(what), ...fields }) });
const steps = fc.array(
  fc.oneof(
    step(5, 'read', { id, preload: fc.boolean(), slow: fc.boolean() }),
    step(4, 'write', {
      id,
      rule: fc.constantFrom('put', 'evict'),
      how: fc.constantFrom('plain', 'outer commit', 'failed commit', 'timeout', 'transaction', 'rollback'),
      slow: fc.boolean(),
    }),
    step(4, 'release', { which: fc.nat(3) }),
    step(1, 'wait', {}),
  ),
  { minLength: 10, maxLength: 24 },
);
const settings = fc.constantFrom('through', 'around', 'behind');

/** A row keeps the highest version that was committed to it, so a lower one is old. */
class Database {
  rows = { 1: 0, 2: 0 };
  held = [];
  /** The writes of the open transaction, found by async context as an ORM does. */
  ambient = new AsyncLocalStorage();
  slowNext = false;

  hold() {
    if (this.open) return undefined;
    this.held.push(gate());
    return this.held.at(-1).pass();
  }

  async findById(id) {
    const version = this.rows[id];
    if (this.slowNext) await ((this.slowNext = false), this.hold());
    return { id, version };
  }

  async save(record) {
    const uncommitted = this.ambient.getStore();
    if (uncommitted) uncommitted.push(record);
    else this.commit([record]);
    return record;
  }

  commit(records) {
    for (const { id, version } of records) this.rows[id] = Math.max(this.rows[id], version);
  }
}

async function application(t, db, writes) {
  const persons = cachedRepository(db, t.manager.cache('records'), { writes });
  const plans = [];
  const planOf = (req) => plans[req.headers['x-plan']];

  const transact = (plan, work) =>
    t.manager.transaction(async () => {
      const uncommitted = [];
      await db.ambient.run(uncommitted, work);
      if (plan.slow) await db.hold();
      if (/rollback|failed/.test(plan.how)) throw new Error('rolled back');
      db.commit(uncommitted);
    });

  async function save({ req }) {
    const plan = planOf(req);
    const record = { id: plan.id, version: plan.version };
    if (/transaction|rollback/.test(plan.how)) await transact(plan, () => persons.save(record));
    else if (plan.how.includes('commit')) plan.commit = () => transact(plan, () => persons.save(record));
    else {
      if (plan.how === 'timeout') await (plan.expiry.open(), db.hold());
      await persons.save(record);
      if (plan.slow) await db.hold();
    }
    plan.handlerEnded = true;
    return record;
  }

  const preload = t.before(async ({ req, params, state }) => {
    if (!planOf(req).preload) return;
    state.record = await persons.findById(params.id);
    if (planOf(req).slow) await db.hold();
  });
  const life = { ttl: '60s', staleWhileRevalidate: '60s' };
  t.get(
    '/:id',
    preload,
    t.cacheable({ key: '{params.id}', ...life }),
    ({ params, state }) => state.record ?? persons.findById(params.id),
  );
  for (const rule of ['put', 'evict']) {
    const outer = [
      timeoutOf(t, (req) => planOf(req).expiry?.pass()),
      beforeResponse(t, (req) => planOf(req).commit?.()),
    ];
    t.router.put(`/${rule}/:id`, ...outer, t[rule]({ key: '{params.id}' }), t.handler(save));
  }
  await t.start();
  const send = (path, plan, method) => t.exchange(path, { method, headers: { 'x-plan': plans.push(plan) - 1 } });
  return { persons, send, arrived: () => t.arrived(plans.length) };
}

async function play(t, writes, script) {
  const db = new Database();
  const { persons, send, arrived } = await application(t, db, writes);
  const [responded, turns, failed, wrong, pending] = [{ 1: 0, 2: 0 }, {}, new Set(), [], []];
  const settle = async () => {
    for (let turn = 0; turn < 5; turn++) await t.cache.has('none').then(setImmediate);
  };
  let versions = 0;

  async function read(plan) {
    const floor = responded[plan.id];
    db.slowNext = plan.slow && !plan.preload;
    const { version } = JSON.parse((await send(`/${plan.id}`, plan)).text);
    if (version < floor || failed.has(version)) wrong.push({ version, floor });
  }

  async function write(plan) {
    plan.version = ++versions;
    if (/rollback|failed/.test(plan.how)) failed.add(plan.version);
    if (plan.how === 'timeout') plan.expiry = gate();
    await send(`/${plan.rule}/${plan.id}`, plan, 'PUT');
    if (plan.how === 'timeout') await until(() => plan.handlerEnded).then(settle);
    if (!failed.has(plan.version)) responded[plan.id] = plan.version;
  }

  for (const each of script) {
    if (each.do === 'read') pending.push(read(each));
    // One row's writes take turns, as under its lock.
    else if (each.do === 'write')
      pending.push((turns[each.id] = Promise.resolve(turns[each.id]).then(() => write({ ...each }))));
    else if (each.do === 'release') db.held.splice(each.which % db.held.length, 1)[0]?.open();
    else t.clock.advance('61s');
    await arrived();
    await settle();
  }
  db.open = true;
  for (const hold of db.held.reverse()) hold.open();
  await Promise.all(pending);
  for (const id in responded) await read({ id });
  await persons.flush();
  const { hits } = await t.cache.stats();
  await runCleanUps();
  db.ambient.disable();
  expect(t.takeErrors().filter((code) => code !== 'KEEPFRESH_REFRESH_FAILED')).to.deep.equal([]);
  expect(wrong, 'old reads').to.deep.equal([]);
  expect(db.rows, 'lost writes').to.deep.equal(responded);
  return hits;
}

/** The same store, for which a load begins only at the cache. */
const withoutArrival = (store) => ({
  open: (...args) => Object.assign(Object.create(store.open(...args)), { ticketAt: undefined }),
});

forEachSetUp('the promise, where features meet', (makeApp, { store, makeStore }) => {
  it('holds, and no write is lost', async () => {
    let hits = 0;
    const property = fc.asyncProperty(
      settings,
      steps,
      async (writes, script) => void (hits += await play(makeApp(), writes, script)),
    );
    await fc.assert(property, { seed: 5, numRuns: Number(process.env.RUNS ?? 25), endOnFailure: true });
    expect(hits).to.be.above(10);
  }).timeout(120_000);

  if (store !== 'memory') return;
  it('is found broken if a load does not begin at arrival', async () => {
    const property = fc.asyncProperty(
      settings,
      steps,
      async (writes, script) => void (await play(makeApp({ store: withoutArrival(makeStore()) }), writes, script)),
    );
    const { errorInstance } = await fc.check(property, { seed: 5, numRuns: 100, endOnFailure: true });
    expect(errorInstance?.message).to.include('old reads');
  }).timeout(120_000);
});
