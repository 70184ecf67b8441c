import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { expect } from 'chai';
import { watchPostgresJs } from 'keepfresh/postgres-js';
import { temporaryFolder } from '../../scripts/processes.js';
import { importIntegration } from '../integration/index.js';
import { gate, rejection, until } from '../support/order.js';
import { POSTGRES_JS, postgresJsOn } from '../support/postgres-js.js';
import { describePostgres, newDatabase } from '../support/postgres.js';
import { proxyTo } from '../support/proxy.js';
import { testCache } from '../support/stores.js';
import { SQL_SET_UP } from './blog-queries.js';
import { closeAfterTest } from './databases.js';
import { probeOn } from './probe.js';

for (const [name, library] of Object.entries(POSTGRES_JS)) {
  describePostgres(`tracking on ${name}`, () => {
    async function watched(options, { isProxied = false } = {}) {
      const { url, port, admin } = await newDatabase(SQL_SET_UP.join(';'));
      const proxy = isProxied ? await proxyTo(port) : { port };
      const sql = await postgresJsOn(library, url.replace(`:${port}/`, `:${proxy.port}/`), options);
      const t = testCache({ track: true });
      closeAfterTest(watchPostgresJs(t.manager, sql));
      const { cache } = t;
      const titleOf = (id, own = sql) =>
        cache.getOrLoad(`title ${id}`, async () => (await own`SELECT title FROM posts WHERE id = ${id}`)[0].title);
      /** Says for each write in turn whether it leaves an entry of the read. */
      async function survives(read, ...writes) {
        const kept = [];
        for (const write of writes) {
          await cache.getOrLoad('read', async () => (await read(), true));
          expect(await cache.has('read'), 'stored').to.equal(true);
          await write();
          kept.push(await cache.has('read'));
          await cache.evict('read');
        }
        return kept;
      }
      const retitle = (id) => () => sql`UPDATE posts SET title = 'New' WHERE id = ${id}`;
      // This reads the catalog.
      await cache.getOrLoad('first', async () => (await sql`SELECT * FROM posts`).length);
      return { t, cache, sql, url, admin, proxy, titleOf, survives, retitle, ...probeOn(t, ['authors', 'posts']) };
    }

    it('sees the tables in fragments, helpers and unsafe texts', async () => {
      const { sql, readBy, writtenBy } = await watched();
      const withAuthors = sql`JOIN ${sql('authors')} a ON a.id = author`;
      expect(await readBy(() => sql`SELECT name FROM posts ${withAuthors}`)).to.deep.equal(['authors', 'posts']);
      expect(await readBy(() => sql.unsafe('SELECT * FROM authors'))).to.deep.equal(['authors']);
      const author = { id: 3, name: 'Cy' };
      expect(await writtenBy(() => sql`INSERT INTO ${sql('authors')} ${sql(author)}`)).to.deep.equal(['authors']);
      expect(await writtenBy(() => sql`${sql`DELETE FROM posts`}`)).to.deep.equal(['posts']);
    });

    it('sees the statements of a file', async () => {
      const { sql, writtenBy } = await watched();
      const file = join(temporaryFolder(), 'clear.sql');
      writeFileSync(file, 'DELETE FROM posts');
      expect(await writtenBy(() => sql.file(file))).to.deep.equal(['posts']);
    });

    it('depends on the rows of a list or an array of ids', async () => {
      const { sql, survives, retitle } = await watched();
      const reads = [
        () => sql`SELECT title FROM posts WHERE id IN ${sql([1, 2])}`,
        () => sql`SELECT title FROM posts WHERE id = ANY(${[1, 2]})`,
      ];
      for (const read of reads) expect(await survives(read, retitle(3), retitle(2))).to.deep.equal([true, false]);
    });

    it('depends on the returned rows as objects, as lists and in camel case', async () => {
      const { default: postgres } = await importIntegration(library);
      for (const options of [{}, { transform: postgres.camel }, { transform: postgres.pascal }]) {
        const { sql, survives, retitle } = await watched(options);
        const latest = () => sql`SELECT id, title FROM posts ORDER BY id DESC LIMIT 1`;
        for (const read of [latest, () => latest().values()])
          expect(await survives(read, retitle(1), retitle(3))).to.deep.equal([true, false]);
      }
    });

    it('does not take the ids from a result that the application has transformed', async () => {
      const shifted = { to: 23, from: [23], serialize: String, parse: (text) => Number(text) + 100 };
      const from = (value) => (typeof value === 'number' ? value + 100 : value);
      for (const options of [{ types: { shifted } }, { transform: { value: { from } } }]) {
        const { sql, survives, retitle } = await watched(options);
        const latest = () => sql`SELECT id, title FROM posts ORDER BY id DESC LIMIT 1`;
        expect((await latest())[0].id).to.equal(103);
        expect(await survives(latest, retitle(3))).to.deep.equal([false]);
      }
    });

    it('goes by the parameters as they were sent', async () => {
      const mirrored = { to: 23, from: [23], serialize: (id) => String(4 - id), parse: Number };
      const { sql, survives } = await watched({ types: { mirrored } });
      const third = () => sql`SELECT title FROM posts WHERE id = ${1}`;
      expect((await third())[0].title).to.equal('Third');
      const writes = [1, 3].map((id) => () => sql.unsafe(`UPDATE posts SET title = 'New' WHERE id = ${id}`));
      expect(await survives(third, ...writes)).to.deep.equal([true, false]);
    });

    it('tracks a cursor and forEach by all the rows that they may give', async () => {
      const { sql, survives, retitle } = await watched();
      const all = () => sql`SELECT id, title FROM posts ORDER BY id`;
      const titles = [];
      const iterate = async () => {
        for await (const [{ title }] of all().cursor(1)) titles.push(title);
      };
      for (const read of [iterate, () => all().cursor(2, () => undefined), () => all().forEach(() => undefined)])
        expect(await survives(read, retitle(1))).to.deep.equal([false]);
      expect(titles).to.deep.equal(['First', 'Second', 'Third']);
    });

    it("gives a load the queries that a cursor's callback makes", async () => {
      const { sql, readBy } = await watched();
      const read = () => sql`SELECT * FROM posts`.cursor(3, () => sql`SELECT * FROM authors`);
      expect(await readBy(read)).to.deep.equal(['authors', 'posts']);
    });

    it('invalidates when a COPY has finished, and tracks one that reads', async () => {
      const { sql, readBy, writtenBy } = await watched();
      const copyIn = async () => pipeline(['3\tCy\n'], await sql`COPY authors FROM STDIN`.writable());
      expect(await writtenBy(copyIn)).to.deep.equal(['authors']);
      const copyOut = async () => (await sql`COPY posts TO STDOUT`.readable()).toArray();
      expect(await readBy(copyOut)).to.deep.equal(['posts']);
    });

    it('keeps the writes before a savepoint that is rolled back', async () => {
      const { sql, titleOf } = await watched();
      await sql.begin(async (own) => {
        await own`UPDATE posts SET title = 'New' WHERE id = 1`;
        await rejection(own.savepoint((inner) => inner`SELECT typo`));
        expect(await titleOf(1)).to.equal('First');
      });
      expect(await titleOf(1)).to.equal('New');
    });

    it('follows transactions by statements on a reserved connection, also chained and in one text', async () => {
      const { sql, titleOf, writtenBy } = await watched();
      const own = await sql.reserve();
      await own.unsafe("BEGIN; UPDATE posts SET title = 'New' WHERE id = 1");
      expect(await titleOf(1)).to.equal('First');
      expect(await writtenBy(() => own`COMMIT AND CHAIN`)).to.deep.equal(['posts']);
      await own`UPDATE posts SET title = 'Never' WHERE id = 1`;
      expect(await titleOf(1, own)).to.equal('Never');
      await own`/* to */ ROLLBACK`;
      expect(await titleOf(1)).to.equal('New');
      const halfway = "BEGIN; UPDATE authors SET name = 'Anna'; COMMIT; SELECT typo";
      expect(await writtenBy(() => rejection(own.unsafe(halfway)))).to.deep.equal(['authors']);
      own.release();
    });

    it('invalidates all tables at the commit of a transaction that began before the watcher', async () => {
      const sql = await postgresJsOn(library, (await newDatabase(SQL_SET_UP.join(';'))).url);
      const [t, written] = [testCache({ track: true }), gate()];
      const transaction = sql.begin((own) => own`DELETE FROM posts`.then(written.pass));
      await written.reached;
      closeAfterTest(watchPostgresJs(t.manager, sql));
      const count = () => t.cache.getOrLoad('count', async () => (await sql`SELECT * FROM posts`).length);
      expect(await count()).to.equal(3);
      written.open();
      await transaction;
      expect(await count()).to.equal(0);
    });

    it('dates a read back to the start of its transaction', async () => {
      const { sql, titleOf, retitle } = await watched();
      await sql.begin('isolation level repeatable read', async (own) => {
        await own`SELECT * FROM authors`;
        await retitle(1)();
        expect(await titleOf(1, own)).to.equal('First');
      });
      expect(await titleOf(1)).to.equal('New');
    });

    it("keeps its catalog query out of the transaction on a pool's only connection", async () => {
      const sent = [];
      const { sql, cache, titleOf } = await watched({ max: 1, debug: (_, text) => sent.push(text) });
      await sql`BEGIN`;
      await sql`CREATE TABLE drafts (id int)`;
      await sql`INSERT INTO drafts VALUES (1)`;
      await titleOf(1);
      await sql`COMMIT`;
      const inside = sent.slice(sent.indexOf('BEGIN'), sent.indexOf('COMMIT'));
      expect(inside).to.have.length(4);
      await until(async () => (await titleOf(2)) && cache.has('title 2'));
    });

    it('stores nothing of a table while a write whose connection was lost may still commit', async () => {
      const { sql, cache, admin, proxy, titleOf, retitle } = await watched({}, { isProxied: true });
      await admin.query('BEGIN; SELECT * FROM posts WHERE id = 1 FOR UPDATE');
      const lost = rejection(retitle(1)());
      await until(async () => (await admin.query('SELECT * FROM pg_locks WHERE NOT granted')).rowCount > 0);
      proxy.cut();
      proxy.heal();
      await lost;
      await until(() => sql`SELECT 1`.catch(() => false));
      expect(await titleOf(1)).to.equal('First');
      expect(await cache.has('title 1')).to.equal(false);
      await admin.query('COMMIT');
      await until(async () => (await titleOf(1)) && cache.has('title 1'));
      expect(await titleOf(1)).to.equal('New');
    });

    it('uses the cache again after the connection of an open transaction has closed', async () => {
      const { sql, cache, admin } = await watched();
      const own = await sql.reserve();
      await own`BEGIN`;
      const { pid } = (await own`UPDATE posts SET title = 'Never' WHERE id = 3`).state;
      const load = () => sql`SELECT * FROM posts`.then(() => randomUUID());
      const isCached = async () => (await cache.getOrLoad('id', load)) === (await cache.getOrLoad('id', load));
      expect(await isCached()).to.equal(false);
      await admin.query('SELECT pg_terminate_backend($1)', [pid]);
      await until(isCached);
    });

    it('does not store the fallback of a load that could not connect, or gave up on its query', async () => {
      const { sql, cache, admin } = await watched();
      await admin.query('BEGIN; LOCK posts');
      let query;
      await cache.getOrLoad('impatient', () => ((query = sql`SELECT * FROM posts`.execute()), 'fallback'));
      await admin.query('COMMIT');
      await query;
      await sql.end();
      await cache.getOrLoad('ended', () => sql`SELECT * FROM posts`.catch(() => 'fallback'));
      expect([await cache.has('impatient'), await cache.has('ended')]).to.deep.equal([false, false]);
    });

    it('does not store a load whose write it did not wait for', async () => {
      const { cache, retitle } = await watched();
      let write;
      await cache.getOrLoad('page', () => ((write = retitle(1)().execute()), 'page'));
      await write;
      expect(await cache.has('page')).to.equal(false);
    });

    it('leaves other instances alone', async () => {
      const { url, writtenBy } = await watched();
      const other = await postgresJsOn(library, url);
      expect(await writtenBy(() => other`DELETE FROM posts`)).to.deep.equal([]);
    });

    it('refuses what is not an instance', async () => {
      const { t, sql } = await watched();
      const { default: postgres } = await importIntegration(library);
      expect(() => watchPostgresJs(t.manager, postgres)).to.throw('the instance that postgres(url) returns');
      const unknown = Object.assign(() => undefined, sql, { unsafe: () => Promise.resolve() });
      expect(() => watchPostgresJs(t.manager, unknown)).to.throw('postgres.js 3.4 or 4');
    });

    if (library === 'postgres') {
      it('invalidates what a batch has written before the batch resolves', async () => {
        const { sql, readBy, writtenBy, retitle } = await watched();
        expect(await writtenBy(() => sql.batch([retitle(1)(), sql`SELECT * FROM authors`]))).to.deep.equal(['posts']);
        expect(await writtenBy(() => sql.batch([sql`SELECT 1`, sql`TRUNCATE authors`]))).to.deep.equal(['authors']);
        expect(await readBy(() => sql.batch([sql`SELECT 1`, sql`SELECT * FROM posts`]))).to.deep.equal(['posts']);
      });
    }
  });
}
