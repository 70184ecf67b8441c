// The README's tracking snippet, as it is and with each likely mistake.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import express from 'express';
import { createCacheManager } from 'keepfresh';
import { expressCache } from 'keepfresh/express';
import { watchPostgres } from 'keepfresh/postgres';
import { watchSqlite } from 'keepfresh/sqlite';
import { expectHit } from 'keepfresh/testing';
import Libsql from 'libsql';
import AsyncLibsql from 'libsql/promise';
import pg from 'pg';
import supertest from 'supertest';
import { temporaryFolder } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { listen } from '../support/client.js';
import { describePostgres, newDatabase, poolOn, unwatchedPg } from '../support/postgres.js';
import { closeAfterTest, SQLITE_DRIVERS } from './databases.js';

const SNIPPET = readFileSync('README.md', 'utf8')
  .split('```')
  .find((block) => block.startsWith('js\n') && block.includes('watchPostgres(manager, pg)'))
  .replace(/^(js|import .*)$/gm, '');
const WATCH = 'watchPostgres(manager, pg)';
const SCHEMA = 'CREATE TABLE counter (n int); INSERT INTO counter VALUES (0)';
const ROUNDS = 5;

/** Runs the snippet with `edits`, and then reads after each of some writes. `db` is what an edit may name. */
async function tryOut({ edits = {}, db, read, write = read }) {
  const [app, warnings] = [express(), []];
  const names = {
    app,
    db,
    pg,
    expressCache,
    createCacheManager(options) {
      const manager = createCacheManager(options).on('error', ({ message }) => warnings.push(message));
      afterTest(() => manager.close());
      return manager;
    },
    watchPostgres: (...args) => closeAfterTest(watchPostgres(...args)),
    watchSqlite: (...args) => closeAfterTest(watchSqlite(...args)),
  };
  let code = SNIPPET;
  for (const [from, to] of Object.entries(edits)) {
    expect(code).to.include(from);
    code = code.replace(from, to);
  }
  new Function(...Object.keys(names), code)(...Object.values(names));
  app.get('/counter', async (req, res) => res.json((await read('SELECT n FROM counter'))[0].n));
  app.post('/counter', async (req, res) => (await write('UPDATE counter SET n = n + 1'), res.sendStatus(204)));

  const api = supertest(await listen(app));
  let outdated = 0;
  for (let round = 0; round < ROUNDS; round++) {
    if ((await api.get('/counter').expect(200)).body !== round) outdated++;
    await api.post('/counter').expect(204);
  }
  return { api, outdated, warnings };
}

async function expectWorking(setUp) {
  const { api, outdated, warnings } = await tryOut(setUp);
  expect({ outdated, warnings }).to.deep.equal({ outdated: 0, warnings: [] });
  await api.get('/counter');
  await api.get('/counter').expect(expectHit);
}

/** Gives how many reads were outdated. */
async function expectWarning(cause, setUp) {
  const { outdated, warnings } = await tryOut(setUp);
  expect(warnings).to.have.length(1);
  expect(warnings[0]).to.include('KEEPFRESH_NOT_TRACKED').and.include(cause);
  return outdated;
}

const queryOn = (db) => (sql) => db.prepare(sql)[sql.startsWith('SELECT') ? 'all' : 'run']();

describePostgres("the README's tracking snippet on PostgreSQL", () => {
  async function reader(driver) {
    const pool = poolOn((await newDatabase(SCHEMA)).url, {}, driver);
    return async (sql) => (await pool.query(sql)).rows;
  }

  it('works as it is', async () => expectWorking({ read: await reader() }));

  it('stores nothing without the watcher', async () => {
    const { api, outdated } = await tryOut({ edits: { [WATCH]: '' }, read: await reader() });
    expect(outdated).to.equal(0);
    await api.get('/counter').expect('Cache-Status', /detail=no-dependencies/);
  });

  it('warns without track', async () => {
    await expectWarning('track: true', { edits: { 'track: true': '' }, read: await reader() });
  });

  it('stores nothing, and warns, if the application has another copy of pg', async () => {
    expect(await expectWarning('another copy of pg', { read: await reader(unwatchedPg) })).to.equal(0);
  });
});

describe("the README's tracking snippet with a driver that it cannot watch", () => {
  it('stores nothing, and warns', async () => {
    const db = new Libsql(':memory:');
    db.exec(SCHEMA);
    expect(await expectWarning('another driver', { read: queryOn(db) })).to.equal(0);
  });

  // These two have the methods by which the real packages are known, as those take minutes to compile.
  class NativeClient extends pg.Client {
    _hasActiveQuery() {}
  }
  const sqlite3 = { exec() {}, prepare: () => ({ run() {}, get() {}, all() {}, finalize() {} }) };

  for (const [name, watch, driver, hint] of [
    ['pg.native', watchPostgres, () => ({ Client: NativeClient, Pool: pg.Pool }), 'pg.native'],
    ['a pool', watchPostgres, () => new pg.Pool(), 'the module itself'],
    ['the package sqlite3', watchSqlite, () => sqlite3, 'sqlite3 cannot be watched'],
    ['libsql/promise', watchSqlite, () => new AsyncLibsql(':memory:'), 'synchronous API'],
  ]) {
    it(`throws if the watcher is given ${name}`, () => {
      const manager = createCacheManager({ track: true });
      afterTest(() => manager.close());
      expect(() => watch(manager, driver())).to.throw(hint);
    });
  }
});

for (const [driver, Database] of Object.entries(SQLITE_DRIVERS)) {
  describe(`the README's tracking snippet on ${driver}`, () => {
    const edits = { [WATCH]: 'watchSqlite(manager, db)' };
    function connections() {
      const file = join(temporaryFolder(), 'app.db');
      const [db, other] = [new Database(file), new Database(file)];
      afterTest(() => [db, other].forEach((each) => each.close()));
      db.exec(SCHEMA);
      return { db, other, read: queryOn(db) };
    }

    it('works with its watcher', () => expectWorking({ ...connections(), edits }));

    it('warns without track', async () => {
      await expectWarning('track: true', { ...connections(), edits: { ...edits, 'track: true': '' } });
    });

    it('warns of a route with its own declaration and no watcher', async () => {
      const own = { [WATCH]: '', 'app.use(': "app.get('/counter', " };
      await expectWarning('no watcher', { ...connections(), edits: own });
    });

    it('stores nothing, and warns, if the application uses another connection', async () => {
      const { db, other } = connections();
      const { outdated, warnings } = await tryOut({ db, edits, read: queryOn(other) });
      expect([outdated, warnings.length]).to.deep.equal([0, 1]);
      expect(warnings[0]).to.match(/one connection.* another/);
    });

    it('warns if only the writes use another connection', async () => {
      const { db, other, read } = connections();
      await expectWarning('for each connection', { db, edits, read, write: queryOn(other) });
    });

    it('works with a watcher for each connection', async () => {
      const { db, other, read } = connections();
      const both = { [WATCH]: 'for (const each of db) watchSqlite(manager, each)' };
      await expectWorking({ db: [db, other], edits: both, read, write: queryOn(other) });
    });

    it('does not warn of a write to another file', () => {
      const [{ db, read }, elsewhere] = [connections(), connections()];
      return expectWorking({ db, edits, read, write: (sql) => [read(sql), elsewhere.read(sql)] });
    });
  });
}

describe('a warning of tracking', () => {
  it('is printed once if nobody listens for errors', async () => {
    const [manager, codes, { emitWarning }] = [createCacheManager({ track: true }), [], process];
    afterTest(() => ((process.emitWarning = emitWarning), manager.close()));
    process.emitWarning = (_, { code }) => codes.push(code);
    const double = manager.cache('unwatched').wrap(async function double(n) {
      return 2 * n;
    });
    for (const n of [1, 2]) await double(n);
    expect(codes).to.deep.equal(['KEEPFRESH_NOT_TRACKED']);
  });
});
