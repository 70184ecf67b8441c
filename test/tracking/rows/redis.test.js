import { expect } from 'chai';
import { watchPostgres } from 'keepfresh/postgres';
import { importReleased } from '../../../scripts/released.js';
import { newPrefix, storeAt } from '../../redis/instances.js';
import { afterTest } from '../../support/clean-up.js';
import { times } from '../../support/order.js';
import { describePostgres, newDatabase, poolOn, separatePg } from '../../support/postgres.js';
import { proxyTo } from '../../support/proxy.js';
import { describeRedis, shared, storeOn } from '../../support/redis.js';
import { testCache } from '../../support/stores.js';
import { closeAfterTest } from '../databases.js';

const SCHEMA = `CREATE TABLE notes (id int PRIMARY KEY, owner text, n int); CREATE TABLE others (id int PRIMARY KEY);
  INSERT INTO notes SELECT n, 'owner' || n || '@example.com', 0 FROM generate_series(1, 50) n;
  CREATE FUNCTION total() RETURNS bigint LANGUAGE sql STABLE AS 'SELECT sum(n) FROM notes'`;
const NOTE = (id) => `SELECT n FROM notes WHERE id = ${id}`;
const bump = (id) => `UPDATE notes SET n = n + 1 WHERE id = ${id}`;

describeRedis('rows on Redis', () => {
  describePostgres('with PostgreSQL', function () {
    this.timeout(120_000);
    let database, prefix;
    beforeEach(async () => ([database, prefix] = [await newDatabase(SCHEMA), newPrefix()]));

    /** Each has its own copy of pg, as a process has. `read` gives the value and whether it was a hit. */
    function instanceOf({ manager, cache }, watch, options) {
      const driver = separatePg();
      closeAfterTest(watch(manager, driver, options));
      const pool = poolOn(database.url, {}, driver);
      async function read(sql) {
        let how = 'hit';
        const value = await cache.getOrLoad(
          sql,
          async () => ((how = 'miss'), (await pool.query(sql)).rows[0]?.n ?? 'none'),
        );
        return `${how} ${value}`;
      }
      return { manager, read, run: (sql) => pool.query(sql) };
    }
    const present = (options, store = storeOn(shared.clients.ioredis, { prefix })) =>
      instanceOf(testCache({ track: true, store }), watchPostgres, options);

    async function earlier() {
      const released = await importReleased('0.2');
      const store = released.redisStore({ client: shared.clients.ioredis, prefix, timeout: '10s' });
      const cache = released.createCache({ name: 'test', track: true, store, clock: testCache().clock });
      afterTest(() => cache.manager.close());
      return instanceOf({ manager: cache.manager, cache }, released.watchPostgres);
    }

    it('invalidates rows across instances, whatever the precision of each', async () => {
      const [a, b, tables] = [present(), present(), present({ precision: 'tables' })];
      const readBoth = async ({ read }) => [await read(NOTE(1)), await read(NOTE(2))];
      await readBoth(a);
      await b.run(bump(1));
      expect(await readBoth(a)).to.deep.equal(['miss 1', 'hit 0']);
      await tables.run(bump(1));
      expect(await readBoth(tables)).to.deep.equal(['miss 2', 'miss 0']);
      await b.run(bump(2));
      expect(await readBoth(b)).to.deep.equal(['miss 2', 'miss 1']);
    });

    it('hits what 0.2 has stored, and stays correct beside it whichever version stores, writes and reads', async () => {
      const versions = [await earlier(), present()];
      await versions[0].read(NOTE(1));
      expect(await versions[1].read(NOTE(1))).to.equal('hit 0');
      let count = 0;
      for (const sql of [NOTE(1), 'SELECT total() AS n', 'SELECT sum(n) AS n FROM notes']) {
        for (const [storer, writer, reader] of times(8, (bits) =>
          [1, 2, 4].map((bit) => versions[Number((bits & bit) > 0)]),
        )) {
          await storer.manager.clear();
          // Each version's markers are there, whichever has stored the entry.
          for (const { read } of versions) await read(`${sql} -- ${read === storer.read}`);
          expect([await storer.read(sql), await storer.read(sql)]).to.deep.equal([`miss ${count}`, `hit ${count}`]);
          await writer.run(bump(1));
          expect(await reader.read(sql)).to.equal(`miss ${++count}`);
        }
      }
    });

    it('invalidates for a write that finds its work done by an instance that has not invalidated yet', async () => {
      const { read, run } = present();
      await Promise.all([read(NOTE(1)), read(NOTE(2)), read(NOTE(99))]);
      await database.admin.query('DELETE FROM notes WHERE id = 1; INSERT INTO notes VALUES (99, NULL, 7)');
      for (const sql of [
        'DELETE FROM notes WHERE id = 1 RETURNING id',
        'INSERT INTO notes VALUES (99, NULL, 7) ON CONFLICT DO NOTHING',
        'UPDATE notes SET n = 0 WHERE n < 0',
      ])
        expect((await run(sql)).rowCount).to.equal(0);
      expect([await read(NOTE(1)), await read(NOTE(99)), await read(NOTE(2))]).to.deep.equal([
        'miss none',
        'miss 7',
        'hit 0',
      ]);
    });

    it('agrees on the key columns after another program has changed them', async () => {
      const byOwner = "SELECT n FROM notes WHERE owner = 'owner1@example.com'";
      const before = present();
      await before.run(bump(2));
      await database.admin.query('CREATE INDEX by_owner ON notes (owner)');
      const after = present();
      expect([await after.read(byOwner), await after.read(byOwner)]).to.deep.equal(['miss 0', 'hit 0']);
      await before.run(bump(1));
      await after.read(byOwner).then((got) => expect(got).to.equal('miss 1'));

      await after.read(byOwner);
      await database.admin.query('DROP INDEX by_owner; CREATE INDEX ON notes (n)');
      await present().run(bump(1));
      expect(await after.read(byOwner)).to.equal('miss 2');
    });

    it('keeps the values of rows out of the names in Redis', async () => {
      await database.admin.query('CREATE INDEX ON notes (owner)');
      const { run, manager } = present();
      const owner = "'owner1@example.com'";
      await manager
        .cache('test')
        .getOrLoad('k', async () => (await run(`SELECT n FROM notes WHERE owner = ${owner}`)).rowCount);
      await run(`UPDATE notes SET n = 1 WHERE owner = 'owner2@example.com'`);
      const client = shared.clients.ioredis;
      const keys = await client.keys(`*${prefix}*`);
      const contents = await Promise.all(
        keys.map(async (key) =>
          (await client.type(key)) === 'zset' ? client.zrange(key, 0, -1) : client.hvals(key).catch(() => ''),
        ),
      );
      expect([keys, contents].join()).to.include('table:notes').and.not.include('example.com');
    });

    it('takes no more round trips for a miss on forty rows than for one on a table', async () => {
      const trips = [];
      for (const precision of ['rows', 'tables']) {
        const proxy = await proxyTo(shared.server.port);
        const { read } = present({ precision }, await storeAt('ioredis', proxy.port, { prefix: newPrefix() }));
        await read('SELECT 1 AS n FROM others');
        const before = proxy.calls;
        await read(`SELECT n FROM notes WHERE id IN (${times(40, (id) => id)})`);
        trips.push(proxy.calls - before);
      }
      expect(trips[0]).to.be.within(1, trips[1]);
    });

    it("keeps an entry through more row writes than Redis's log holds, also when an idle instance then writes", async () => {
      const [busy, idle] = [present(), present()];
      await idle.read(NOTE(1));
      for (let part = 1; part <= 400; part++)
        await busy.run(`INSERT INTO notes (id) VALUES ${times(150, (index) => `(${1000 * part + index})`)}`);
      await idle.run(bump(2));
      expect([await idle.read(NOTE(1)), await busy.read(NOTE(1))]).to.deep.equal(['hit 0', 'hit 0']);
    });
  });
});
