import { expect } from 'chai';
import { cachedRepository, createCache, memoryStore } from 'keepfresh';
import { times } from '../support/order.js';
import { runScript } from '../support/script.js';

/** The megabytes that stay on the heap after `work`, on a store of 4. */
async function retained(work) {
  const script = `
    import { createCacheManager, memoryStore } from 'keepfresh';
    const manager = createCacheManager({ store: memoryStore({ maxSize: '4mb' }) });
    const cache = manager.cache('a');
    const cut = (id) => Buffer.from(id + ' is the start of a long text' + 'x'.repeat(200_000)).toString().slice(0, 30);
    const used = () => (gc(), process.memoryUsage().heapUsed);
    const before = used();
    ${work}
    console.log((used() - before) / 2 ** 20, manager.cacheNames().length);`;
  return parseFloat((await runScript(script, { flags: ['--expose-gc'] })).stdout);
}

describe('bounds', () => {
  it('holds no long text through a value, key or tag that was cut from it', async () => {
    const work = `for (let id = 0; id < 200; id++) {
      await cache.getOrLoad(cut(id), () => ({ title: cut(id) }), { tags: [cut(id)] });
      await cache.evict(cut(-id - 1));
    }`;
    expect(await retained(work)).to.be.below(4);
  });

  it('keeps the histories of many caches in the bound of their store', async () => {
    const work = `for (let tenant = 0; tenant < 100; tenant++) {
      await manager.cache('tenant ' + tenant).evictMany(Array.from({ length: 5000 }, (_, id) => tenant + '-' + id));
    }`;
    expect(await retained(work)).to.be.below(4);
  });

  it('makes room for the history among the entries', async () => {
    const cache = createCache({ store: memoryStore({ maxSize: 100_000 }) });
    for (let id = 0; id < 500; id++) await cache.getOrLoad(id, () => id);
    const before = (await cache.stats()).bytes;
    await cache.evictMany(times(1000, (id) => `absent ${id}`));
    expect((await cache.stats()).bytes).to.be.within(0.9 * before, 0.98 * before);
  });

  /** Counts the steps of all iterations of Maps, Sets and lists, as a measure of work that does not depend on time. */
  async function steps(work) {
    const iterators = [new Map(), new Set(), []].map((collection) => Object.getPrototypeOf(collection.values()));
    const originals = iterators.map(({ next }) => next);
    let count = 0;
    iterators.forEach((iterator, index) => {
      iterator.next = function () {
        count++;
        return originals[index].call(this);
      };
    });
    await work().finally(() => iterators.forEach((iterator, index) => (iterator.next = originals[index])));
    return count;
  }

  const source = { findById: () => null, save: (record) => record };
  for (const [where, save] of Object.entries({
    'a transaction': (cache, records) =>
      cache.manager.transaction(async () => {
        const persons = cachedRepository(source, cache);
        for (const record of records) await persons.save(record);
      }),
    'a full queue': async (cache, records) => {
      const persons = cachedRepository(source, cache, { writes: 'behind', maxQueue: records.length / 10 });
      await Promise.all(records.map((record) => persons.save(record).then(() => persons.findByIds([record.id]))));
      await persons.close();
    },
  })) {
    it(`does ten times the work for ten times the writes in ${where}`, async () => {
      const work = (count) =>
        steps(() =>
          save(
            createCache(),
            times(count, (id) => ({ id })),
          ),
        );
      expect((await work(2000)) / (await work(200))).to.be.within(5, 15);
    });
  }
});

describe('a store in memory', () => {
  const make = `import { createCache } from 'keepfresh'; createCache(); createCache();`;
  const warnings = ({ stderr }) => stderr.match(/KeepfreshWarning.*/g) ?? [];

  it('warns once under PM2, and not in a process of its own', async () => {
    expect(warnings(await runScript(make, { env: { pm_id: '0' } })).join('\n')).to.match(
      /^.*LOCAL_STORE.*PM2.*Redis.*$/,
    );
    expect(warnings(await runScript(make))).to.deep.equal([]);
  });

  for (const [mode, instances, index, count] of [
    ['fork_mode', '1', '0', 0],
    ['fork_mode', undefined, '0', 0],
    ['cluster_mode', '1', '0', 0],
    ['fork_mode', '2', '0', 1],
    ['cluster_mode', '0', '0', 1],
    ['cluster_mode', '1', '1', 1],
  ]) {
    it(`${count ? 'warns' : 'does not warn'} in process ${index} of PM2's ${mode} with instances: ${instances}`, async () => {
      const env = { pm_id: '3', exec_mode: mode, instances, NODE_APP_INSTANCE: index };
      expect(warnings(await runScript(make, { env }))).to.have.length(count);
    });
  }

  it('warns once in a worker of node:cluster', async () => {
    const script = `
      import cluster from 'node:cluster';
      cluster.setupPrimary({ exec: 'test/stores/worker.js', execArgv: ['--import', 'tsx'] });
      cluster.fork();`;
    expect(warnings(await runScript(script)).join('\n')).to.match(/^.*LOCAL_STORE.*node:cluster.*Redis.*$/);
  });
});
