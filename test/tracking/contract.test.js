// What every watcher must do, whatever its driver. watchers.js says how to add one.
import { expect } from 'chai';
import { newPrefix, storeAt } from '../redis/instances.js';
import { gate, rejection, times, until } from '../support/order.js';
import { proxyTo } from '../support/proxy.js';
import { itRedis, shared } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { startInstance } from './blog-instance.js';
import { POOL_SIZE } from './blog-queries.js';
import { closeAfterTest } from './databases.js';
import { WATCHERS } from './watchers.js';

for (const { name, describe: describeWatcher, create, hasPool = true } of WATCHERS) {
  describeWatcher(`the watcher's contract on ${name}`, () => {
    async function watched(options) {
      const [db, { cache, manager }] = [await (await create())(0), testCache({ track: true })];
      const watcher = closeAfterTest(db.watch(manager, options));
      /** A read such as `'titleOf 1'`, through the cache. */
      const read = (key, queries = db) =>
        cache
          .getOrLoad(key, async () => [await queries[key.split(' ')[0]](Number(key.split(' ')[1]))])
          .then(([result]) => result);
      /** Which of these reads are still cached after the write. */
      async function keptAfter(write, keys) {
        for (const key of keys) await read(key);
        expect([...(await cache.getMany(keys)).keys()], 'stored').to.deep.equal(keys);
        await write();
        return [...(await cache.getMany(keys)).keys()];
      }
      return { db, cache, manager, watcher, read, keptAfter };
    }

    it('has invalidated by the time an insert, update or delete resolves', async () => {
      const { db, read, keptAfter } = await watched();
      const steps = [
        [() => db.addPost(4, 2, 'Fourth'), ['Third', 'Fourth']],
        [() => db.retitle(3, 'New'), ['New', 'Fourth']],
        [() => db.movePost(1, 2), ['First', 'New', 'Fourth']],
        [() => db.removePost(4), ['First', 'New']],
        [() => db.retitleAllBy(2, 'Same'), ['Same', 'Same']],
      ];
      for (const [write, titles] of steps) {
        expect(await keptAfter(write, ['titlesBy 2', 'nameOf 1']), String(write)).to.deep.equal(['nameOf 1']);
        expect(await read('titlesBy 2')).to.deep.equal(titles);
      }
    });

    it('invalidates a read that found nothing, a count, and a page that a delete shifts', async () => {
      const { db, keptAfter } = await watched();
      expect(await keptAfter(() => db.addPost(4, 2, 'Fourth'), ['titleOf 4', 'countBy 2'])).to.deep.equal([]);
      expect(await keptAfter(() => db.removePost(4), ['latestTitles 1', 'countBy 2'])).to.deep.equal([]);
    });

    it('makes a join depend on both of its tables', async () => {
      const { db, keptAfter } = await watched();
      for (const write of [() => db.rename(1, 'Anna'), () => db.movePost(1, 2)])
        expect(await keptAfter(write, ['authorOf 1'])).to.deep.equal([]);
    });

    it("invalidates a table's readers at manager.changed()", async () => {
      const { manager, keptAfter } = await watched();
      const keys = ['titleOf 1', 'titlesBy 1', 'nameOf 1'];
      expect(await keptAfter(() => manager.changed('table:posts'), keys)).to.deep.equal(['nameOf 1']);
    });

    it("invalidates all readers of a table with precision: 'tables'", async () => {
      const { db, keptAfter } = await watched({ precision: 'tables' });
      expect(await keptAfter(() => db.retitle(1, 'New'), ['titleOf 3', 'nameOf 1'])).to.deep.equal(['nameOf 1']);
    });

    it('does not store a read that began before a write', async () => {
      const { db, cache, read } = await watched();
      const afterRead = gate();
      const slow = cache.getOrLoad('titleOf 1', async () => [await db.titleOf(1), await afterRead.pass()]);
      await afterRead.reached;
      await db.retitle(1, 'New');
      afterRead.open();
      expect((await slow)[0]).to.equal('First');
      expect(await read('titleOf 1')).to.equal('New');
    });

    it('invalidates at the commit what was read while the transaction was open', async () => {
      const { db, read } = await watched();
      await db.transaction(async (own) => {
        await own.retitle(1, 'New');
        await read('titleOf 1');
      });
      expect(await read('titleOf 1')).to.equal('New');
    });

    it('shows a transaction its own write, and keeps nothing of it after a rollback', async () => {
      const { db, read } = await watched();
      await read('titleOf 1');
      const seen = [];
      const rolledBack = db.transaction(async (own) => {
        await own.retitle(1, 'Never');
        seen.push(await read('titleOf 1', own), await read('titlesBy 1', own));
        throw new Error('undo');
      });
      expect((await rejection(rolledBack)).message).to.equal('undo');
      expect(seen).to.deep.equal(['Never', ['Never', 'Second']]);
      expect([await read('titleOf 1'), await read('titlesBy 1')]).to.deep.equal(['First', ['First', 'Second']]);
    });

    it('invalidates nothing for a transaction that is rolled back', async () => {
      const { db, keptAfter } = await watched();
      const undone = (own) => own.retitle(1, 'Never').then(() => Promise.reject(new Error('undo')));
      expect(await keptAfter(() => rejection(db.transaction(undone)), ['titleOf 1'])).to.deep.equal(['titleOf 1']);
    });

    it("passes the driver's errors on, and does not store the fallback of a failed query", async () => {
      const { db, cache, read } = await watched();
      expect((await rejection(db.addPost(1, 1, 'Again'))).message).to.match(/duplicate|unique/i);
      const load = async () => [await db.nameOf(1), await db.invalidRead().catch(() => 'fallback')];
      expect(await cache.getOrLoad('page', load)).to.deep.equal(['Ann', 'fallback']);
      expect(await cache.has('page')).to.equal(false);
      expect(await read('titleOf 1')).to.equal('First');
    });

    it('does not store a load that writes, unless the table is ignored', async () => {
      const { db, cache } = await watched({ ignore: ['authors'] });
      const writes = { posts: () => db.retitle(3, 'New'), authors: () => db.rename(1, 'Anna') };
      for (const [key, write] of Object.entries(writes))
        await cache.getOrLoad(key, async () => [await write(), await db.titleOf(1)]);
      expect([await cache.has('posts'), await cache.has('authors')]).to.deep.equal([false, true]);
    });

    if (hasPool)
      it('gives each of the loads that wait for a pool its own query, and no other', async () => {
        const { db, cache, read } = await watched();
        const keys = times(POOL_SIZE * 8, (index) => `${index % 2 ? 'nameOf' : 'titleOf'} 1 ${index}`);
        await Promise.all(keys.map((key) => read(key)));
        await db.retitle(1, 'New');
        expect([...(await cache.getMany(keys)).keys()]).to.deep.equal(keys.filter((key) => key.startsWith('nameOf')));
      });

    it('makes every load that shares the promise of a query depend on it', async () => {
      const { db, cache } = await watched();
      const [start, waiting] = [gate(), gate()];
      let query;
      const first = cache.getOrLoad('first', () => (query = start.pass().then(() => db.titleOf(1))));
      await start.reached;
      const second = cache.getOrLoad('second', async () => {
        const author = await db.nameOf(1);
        void waiting.pass();
        return `${await query} by ${author}`;
      });
      await waiting.reached;
      start.open();
      expect(await Promise.all([first, second])).to.deep.equal(['First', 'First by Ann']);
      await db.retitle(1, 'New');
      expect((await cache.getMany(['first', 'second'])).size).to.equal(0);
    });

    it('invalidates everything when it is closed, and leaves the driver working', async () => {
      const { db, watcher, keptAfter } = await watched();
      expect(await keptAfter(watcher.close, ['titleOf 1', 'nameOf 1'])).to.deep.equal([]);
      await db.transaction((own) => own.retitle(1, 'New'));
      expect(await db.titleOf(1)).to.equal('New');
    });

    it('refuses a wrong manager or option at set-up', async () => {
      const { db, manager } = await watched();
      expect(() => db.watch({})).to.throw('KEEPFRESH_BAD_OPTION');
      expect(() => db.watch(manager, { precision: 'cells' })).to.throw('KEEPFRESH_BAD_OPTION');
      expect(() => db.watch(manager, { ignored: [] })).to.throw('Did you mean "ignore"?');
    });

    itRedis('does not respond to a write before another instance can know of it', async () => {
      const [open, proxy, prefix] = [await create(), await proxyTo(shared.server.port), newPrefix()];
      const writer = await startInstance(await open(0), { store: await storeAt('ioredis', proxy.port, { prefix }) });
      const db = await open(1);
      const reader = await startInstance(db, { store: await storeAt('ioredis', shared.server.port, { prefix }) });
      await writer.write([['retitle', 1, 'Old']]);
      await until(async () => (await reader.read(['titleOf', 1])).isHit);

      const { calls } = proxy;
      proxy.stall();
      let hasResponded = false;
      const writing = writer.write([['retitle', 1, 'New']]).then(() => (hasResponded = true));
      await until(async () => proxy.calls > calls && (await db.titleOf(1)) === 'New');
      await reader.read(['nameOf', 1]);
      expect(hasResponded).to.equal(false);
      proxy.heal();
      await writing;
      expect((await reader.read(['titleOf', 1])).result).to.equal('New');
    });
  });
}
