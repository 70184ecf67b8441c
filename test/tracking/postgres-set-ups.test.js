// The watcher among the things that production puts around pg.
import { createRequire } from 'node:module';
import { expect } from 'chai';
import { watchPostgres } from 'keepfresh/postgres';
import pg from 'pg';
import { hasPgBouncer, startPgBouncer, startPostgres } from '../../scripts/processes.js';
import { importIntegration } from '../integration/index.js';
import { afterTest } from '../support/clean-up.js';
import { LAYERS, openPrisma, TABLES } from '../support/data-layers.js';
import { rejection, times, until } from '../support/order.js';
import { describePostgres, newDatabase, poolOn, unwatchedPg } from '../support/postgres.js';
import { onlyInAll } from '../support/selection.js';
import { withSeparateCopy } from '../support/separate-copy.js';
import { forEachStore, testCache } from '../support/stores.js';
import { closeAfterTest } from './databases.js';
import { probeOn } from './probe.js';

const NAMES = ['authors', 'posts', 'others'];
const RENAME = "UPDATE authors SET name = 'new' WHERE id = 1";

function watching(t = testCache({ track: true }), driver = pg) {
  // With whole tables, a load shows every statement that it has been given.
  closeAfterTest(watchPostgres(t.manager, driver, { precision: 'tables' }));
  const nameOn = (pool) =>
    t.cache.getOrLoad('name', async () => (await pool.query('SELECT name FROM authors WHERE id = 1')).rows[0].name);
  return { ...t, ...probeOn(t, NAMES), nameOn };
}

/** Odd keys read authors and even keys posts, all at once. Gives the keys that a write to authors leaves. */
async function keptOf(cache, layer) {
  const keys = times(12, (index) => index + 1);
  const load = async (id) => Boolean(await layer[id % 2 ? 'author' : 'post'](id));
  await Promise.all(keys.map((id) => cache.getOrLoad(id, () => load(id))));
  expect((await cache.getMany(keys)).size).to.equal(keys.length);
  await layer.rename();
  return [...(await cache.getMany(keys)).keys()];
}
const EVEN = [2, 4, 6, 8, 10, 12];

describePostgres('watchPostgres in production set-ups', function () {
  this.timeout(60_000);

  for (const order of ['before', 'after']) {
    it(`follows statements that OpenTelemetry comments, when that is enabled ${order} the watcher`, async () => {
      const { PgInstrumentation } = await importIntegration('@opentelemetry/instrumentation-pg');
      const { NodeTracerProvider } = await importIntegration('@opentelemetry/sdk-trace-node');
      const { url } = await newDatabase(TABLES);
      const instrumentation = new PgInstrumentation({ addSqlCommenterCommentToQueries: true });
      afterTest(() => instrumentation.disable());
      instrumentation.setTracerProvider(new NodeTracerProvider());
      // It patches a module as that is required.
      const driver = withSeparateCopy(/node_modules.pg(-pool)?[\\/]/, () => createRequire(import.meta.url)('pg'));
      if (order === 'after') instrumentation.disable();
      const { cache, readBy, writtenBy } = watching(undefined, driver);
      instrumentation.enable();
      const pool = poolOn(url, { max: 2 }, driver);

      expect((await pool.query('SELECT current_query() AS text')).rows[0].text).to.include('traceparent');
      expect(await readBy(() => pool.query({ text: 'SELECT * FROM posts WHERE id = $1', values: [1] }))).to.deep.equal([
        'posts',
      ]);
      expect(await writtenBy(() => pool.query(RENAME))).to.deep.equal(['authors']);
      expect(await readBy(() => pool.query('SELECT typo FROM posts').catch(() => 0))).to.equal(undefined);
      const layer = {
        author: (id) => pool.query('SELECT * FROM authors WHERE id = $1', [id]),
        post: (id) =>
          new Promise((resolve) => pool.query(`SELECT * FROM posts WHERE id = ${id}`, (_, result) => resolve(result))),
        rename: () => pool.query(RENAME),
      };
      expect(await keptOf(cache, layer)).to.deep.equal(EVEN);
    });
  }

  forEachStore('with many loads at once', (makeCache) => {
    for (const name of ['pg', 'knex', 'Sequelize']) {
      it(`keeps their tables apart on ${name}'s pool of one connection`, async () => {
        const { cache } = watching(makeCache({ track: true }));
        const layer = await LAYERS[name]((await newDatabase(TABLES)).url, 1);
        expect(await keptOf(cache, layer)).to.deep.equal(EVEN);
      });
    }

    it("gives Prisma's batch of findUnique to loads that have made a query of their own", async () => {
      const { cache } = watching(makeCache({ track: true }));
      const { prisma } = await openPrisma((await newDatabase(TABLES)).url, 5);
      const [keys, together] = [[1, 2, 3, 4], []];
      const load = async (id) => {
        const post = await prisma.posts.findFirst({ where: { id } });
        await new Promise((resolve) => together.push(resolve) === keys.length && together.forEach((go) => go()));
        return (await prisma.authors.findUnique({ where: { id: post.author_id } })).name;
      };
      await Promise.all(keys.map((id) => cache.getOrLoad(id, () => load(id))));
      expect((await cache.getMany(keys)).size).to.equal(keys.length);
      await prisma.authors.updateMany({ data: { name: 'new' } });
      expect((await cache.getMany(keys)).size).to.equal(0);
    });

    it('follows a pipeline, in which one statement fails', async () => {
      const { cache, writtenBy, readBy } = watching(makeCache({ track: true }));
      const client = new pg.Client({ connectionString: (await newDatabase(TABLES)).url, pipeline: true });
      await client.connect();
      afterTest(() => client.end());
      const insert = (n) => client.query('INSERT INTO others VALUES ($1)', [n]);
      const failing = () => rejection(client.query('UPDATE posts SET id = $1', [1]));
      const write = () => Promise.all([...times(200, insert), failing(), client.query(RENAME)]);
      expect(await writtenBy(write)).to.deep.equal(['authors', 'others']);
      const read = (table) => client.query(`SELECT * FROM ${table} WHERE id = $1`, [1]);
      expect(await readBy(() => Promise.all(['posts', 'others'].map(read)))).to.deep.equal(['posts', 'others']);
      await Promise.all(NAMES.map((table) => cache.getOrLoad(table, async () => (await read(table)).rows)));
      await insert(1);
      expect(await cache.has('others')).to.equal(false);
    });

    it('does not make a query wait for the catalog against its query_timeout', async () => {
      const { url, admin } = await newDatabase(TABLES);
      const t = watching(makeCache({ track: true }));
      const pool = poolOn(url, { query_timeout: 900 });
      await t.cache.getOrLoad('name', () => (t.manager.dependsOn('table:authors'), 'outdated'));
      await pool.query('SELECT');
      await admin.query('BEGIN; LOCK pg_policy');
      await pool.query(RENAME);
      await admin.query('COMMIT');
      expect(await t.nameOn(pool)).to.equal('new');
    });
  });

  it('does not store the fallback of a load that could not connect', async () => {
    const { url } = await newDatabase(TABLES);
    const { readBy } = watching();
    const wrong = url.replace('secret', 'wrong');
    const [good, layers] = [poolOn(url), []];
    for (const name of ['pg', 'knex', 'Sequelize', 'Prisma']) layers.push([name, await LAYERS[name](wrong, 1)]);
    for (const [name, layer] of layers) {
      const load = () => good.query('SELECT * FROM posts').then(() => rejection(layer.author(1)));
      expect(await readBy(load), name).to.equal(undefined);
    }
  });

  it('reads the catalog with the present password, when a function gives it', async () => {
    const { port, name, admin } = await newDatabase(TABLES);
    const user = `rotating_${name}`;
    let password = 'first';
    await admin.query(`CREATE ROLE ${user} SUPERUSER LOGIN PASSWORD '${password}'`);
    const pool = poolOn(undefined, { host: '127.0.0.1', port, database: name, user, password: async () => password });
    await pool.query('SELECT');
    const { readBy } = watching();
    for (password of ['second', 'third']) {
      await admin.query(`ALTER ROLE ${user} PASSWORD '${password}'`);
      await pool.query(`CREATE VIEW ${password} AS SELECT * FROM posts`);
      expect(await readBy(() => pool.query(`SELECT * FROM ${password}`))).to.deep.equal(['posts']);
    }
  });

  it('tells an error from a lost connection in any language', async () => {
    const server = await startPostgres({ language: 'fr' });
    afterTest(server.stop);
    const { writtenBy, readBy } = watching();
    const client = new pg.Client(server.urlOf('postgres'));
    await client.connect();
    afterTest(() => client.end());
    await client.query(`${TABLES}; SET lc_messages = 'C.UTF-8'`);
    const write = async () => {
      await client.query(`BEGIN; ${RENAME}; SAVEPOINT kept`);
      expect((await rejection(client.query('SELECT 1 / 0'))).severity).to.equal('ERREUR');
      await client.query('ROLLBACK TO kept');
      await client.query('COMMIT');
    };
    expect(await writtenBy(write)).to.deep.equal(['authors']);
    await rejection(client.query('UPDATE posts SET id = 1'));
    expect(await readBy(() => client.query('SELECT * FROM posts'))).to.deep.equal(['posts']);
  });

  it("does not take an extension's overload of a built-in function for all tables", async () => {
    const { url } = await newDatabase(`CREATE EXTENSION citext; CREATE EXTENSION pg_trgm; ${TABLES}`);
    const [{ readBy, writtenBy }, pool] = [watching(), poolOn(url)];
    const read = () =>
      pool.query("SELECT max(replace(name, 'a', 'b')), min(strpos(name, 'a')) FROM authors WHERE name % 'a'");
    expect([await readBy(read), await writtenBy(read)]).to.deep.equal([['authors'], []]);
  });

  it('names a function that keeps invalidating everything, once', async () => {
    const touch = "CREATE FUNCTION touch() RETURNS void LANGUAGE sql AS 'DELETE FROM others'";
    const [t, pool] = [watching(), poolOn((await newDatabase(`${TABLES}; ${touch}`)).url)];
    for (let round = 0; round < 6; round++) await t.nameOn(pool).then(() => pool.query('SELECT touch()'));
    expect(t.errors[0].message).to.include('function "touch"');
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_INVALIDATES_ALL']);
  });

  onlyInAll(hasPgBouncer).it('waits for a write that was given up on behind PgBouncer', async () => {
    const { url, port, admin } = await newDatabase(TABLES);
    const bouncer = await startPgBouncer(port);
    afterTest(bouncer.stop);
    const pooled = url.replace(`:${port}/`, `:${bouncer.port}/`);
    const [{ cache, nameOn, readBy }, pool] = [watching(), poolOn(pooled)];
    expect(await readBy(() => pool.query('SELECT * FROM posts'))).to.deep.equal(['posts']);
    await nameOn(pool);
    await admin.query('BEGIN; SELECT * FROM authors FOR UPDATE');
    await rejection(poolOn(pooled, { query_timeout: 200 }).query(RENAME));
    await until(async () => !(await cache.has('name')));

    // The watcher has asked the server whether the write is over, and has not believed that it is.
    const [stats, asked] = [poolOn(url, {}, unwatchedPg), new Set()];
    await until(async () => {
      const { rows } = await stats.query(
        "SELECT query_start FROM pg_stat_activity WHERE query LIKE 'SELECT 1 FROM pg_stat%'",
      );
      for (const row of rows) asked.add(Number(row.query_start));
      return asked.size >= 3;
    });
    expect([await nameOn(pool), await cache.has('name')]).to.deep.equal(['author 1', false]);
    await admin.query('COMMIT');
    await until(async () => (await nameOn(pool)) === 'new' && cache.has('name'));
  });
});
