import { expect } from 'chai';
import { watchPostgres } from 'keepfresh/postgres';
import pg from 'pg';
import { patch } from '../../lib/tracking/sql/patch.js';
import { afterTest } from '../support/clean-up.js';
import { LAYERS, TABLES } from '../support/data-layers.js';
import { times } from '../support/order.js';
import { describePostgres, newDatabase } from '../support/postgres.js';
import { testCache } from '../support/stores.js';
import { probeOn } from './probe.js';

const NAMES = ['authors', 'posts', 'others'];

/** The tables that the server itself locks for a statement, in a transaction that is rolled back. */
async function lockedBy(admin, { text, values }) {
  await admin.query('BEGIN');
  await admin.query(text.replace(/^BEGIN;|; COMMIT$/g, ''), values);
  const { rows } = await admin.query(
    'SELECT relation::regclass::text AS name, mode FROM pg_locks WHERE pid = pg_backend_pid()',
  );
  await admin.query('ROLLBACK');
  const withMode = (pattern) => NAMES.filter((name) => rows.some((row) => row.name === name && pattern.test(row.mode)));
  return { read: withMode(/^AccessShare/), written: withMode(/Exclusive/) };
}

for (const [name, open] of Object.entries(LAYERS)) {
  describePostgres(`tracking through ${name}`, function () {
    this.timeout(120_000);

    async function watched(poolSize = 10, precision = 'rows') {
      const { url, admin } = await newDatabase(TABLES);
      const t = testCache({ track: true });
      const watcher = watchPostgres(t.manager, pg, { precision });
      afterTest(() => watcher.close());
      return { ...t, ...probeOn(t, NAMES), url, admin, layer: await open(url, poolSize) };
    }

    it('finds exactly the tables of each operation', async () => {
      const { layer, readBy, writtenBy } = await watched();
      expect([await readBy(() => layer.author(1)), await readBy(layer.joined)]).to.deep.equal([
        ['authors'],
        ['authors', 'posts'],
      ]);
      const writes = {
        joined: [],
        rename: ['authors'],
        upsert: ['posts'],
        transact: ['posts'],
        remove: ['authors', 'posts'],
        findOrCreate: NAMES,
      };
      for (const operation in writes)
        if (layer[operation]) expect(await writtenBy(layer[operation]), operation).to.deep.equal(writes[operation]);
    });

    it('misses no table that pg_locks shows, for any statement that it emits', async () => {
      const { layer, url, admin, readBy, writtenBy } = await watched();
      const emitted = [];
      const record = (query) =>
        function (config, values, ...rest) {
          emitted.push({ text: config.text ?? config, values: Array.isArray(values) ? values : config.values });
          return query.call(this, config, values, ...rest);
        };
      const undo = patch(pg.Client.prototype, 'query', record);
      for (const operation of Object.values(layer)) await operation(1);
      undo();
      const client = new pg.Client(url);
      await client.connect();
      afterTest(() => client.end());
      const statements = emitted.filter(({ text }) => /authors|posts/.test(text));
      expect(statements.length).to.be.at.least(7);
      for (const statement of statements) {
        await admin.query(`DROP TABLE posts, authors, others; ${TABLES}`);
        const [{ read, written }, run] = [await lockedBy(admin, statement), () => client.query(statement)];
        expect(await writtenBy(run), statement.text).to.include.members(written);
        if (written.length === 0) expect(await readBy(run), statement.text).to.include.members(read);
      }
    });

    it('gives each of many concurrent loads its own table, behind a full pool', async () => {
      const { layer, cache } = await watched(2, 'tables');
      const keys = times(20, (index) => index + 1);
      const loadAll = () =>
        Promise.all(
          keys.map((id) => cache.getOrLoad(id, async () => Boolean(await layer[id % 2 ? 'author' : 'post'](id)))),
        );
      for (const [write, left] of [
        [layer.rename, 0],
        [layer.upsert, 1],
      ]) {
        await cache.clear();
        await loadAll();
        await write();
        // Prisma sends both of its batches in the context of the first load, which therefore depends on both.
        const kept = keys.filter((id) => id % 2 === left && !(name === 'Prisma' && id === 1));
        expect([...(await cache.getMany(keys)).keys()]).to.deep.equal(kept);
      }
    });
  });
}
