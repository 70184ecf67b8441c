import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect } from 'chai';
import { watchSqlite } from 'keepfresh/sqlite';
import { faultyStore } from 'keepfresh/testing';
import Libsql from 'libsql';
import { Statement, Statements } from '../../lib/tracking/sql/statement.js';
import { forEachFramework } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { times, until } from '../support/order.js';
import { testCache } from '../support/stores.js';
import { SQLITE_DRIVERS } from './databases.js';
import { probeOn } from './probe.js';

const SCHEMA = `
  PRAGMA foreign_keys = ON;
  CREATE TABLE a (id INTEGER PRIMARY KEY, n); INSERT INTO a VALUES (1, 0), (2, 0);
  CREATE TABLE b (id INTEGER PRIMARY KEY, n); INSERT INTO b VALUES (1, 0);
  CREATE TABLE child (a_id REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE);
  CREATE TABLE "Odd name" (n); CREATE TABLE audited (n);
  CREATE VIEW b_view AS SELECT * FROM b; CREATE VIEW both_views AS SELECT b_view.n FROM b_view JOIN a USING (id);
  CREATE TRIGGER audit AFTER INSERT ON audited BEGIN SELECT 1; UPDATE b SET n = 9; END;
  CREATE TRIGGER through INSTEAD OF UPDATE ON b_view BEGIN UPDATE b SET n = NEW.n; END;
  CREATE VIRTUAL TABLE search USING fts5(n, content='a')`;
const ALL = ['a', 'b', 'child', 'Odd name', 'audited'];

for (const [name, Database] of Object.entries(SQLITE_DRIVERS)) {
  describe(`watchSqlite on ${name}`, () => {
    function watched(options, before = () => undefined) {
      const [t, db] = [testCache({ track: true }), new Database(':memory:')];
      db.exec(SCHEMA);
      const early = before(db);
      const watcher = watchSqlite(t.manager, db, options);
      afterTest(() => watcher.close());
      return {
        ...t,
        ...probeOn(t, ALL),
        db,
        early,
        watcher,
        read: () => t.cache.getOrLoad('b', () => db.prepare('SELECT n FROM b').get().n),
      };
    }

    it('finds the tables that a statement reads', async () => {
      const { db, readBy } = watched();
      for (const [sql, tables] of [
        ['SELECT * FROM main.A JOIN [b] USING (id)', ['a', 'b']],
        ["SELECT * FROM 'ODD NAME', `child`", ['child', 'Odd name']],
        ["SELECT 'b' AS b /* b */ FROM a -- , b", ['a']],
        ['SELECT * FROM both_views', ['a', 'b']],
        ['SELECT * FROM search', ['a']],
        ["SELECT * FROM json_each('[1]')", []],
      ]) {
        for (const run of [(each) => each.all(), (each) => each.get(), (each) => [...each.iterate()]]) {
          expect(await readBy(() => run(db.prepare(sql))), sql).to.deep.equal(tables);
        }
      }
    });

    it('finds the tables that a statement writes', async () => {
      const { db, writtenBy } = watched();
      for (const [sql, tables] of [
        ["SELECT replace('DELETE FROM a', 'x', 'y')", []],
        ['UPDATE a SET n = (SELECT max(n) FROM b)', ['a']],
        ['UPDATE OR IGNORE a SET id = 3 WHERE id = 2', ['a', 'child']],
        ['INSERT OR REPLACE INTO a VALUES (1, 1)', ['a', 'child']],
        ['REPLACE INTO [odd name] VALUES (1)', ['Odd name']],
        ['WITH x AS (SELECT 1) INSERT OR IGNORE INTO a VALUES (1, 1) ON CONFLICT DO UPDATE SET n = 2', ['a']],
        ['DELETE FROM audited', ['audited']],
        ['INSERT INTO audited VALUES (1)', ['b', 'audited']],
        ['UPDATE b_view SET n = 1', ['b']],
        ['CREATE TABLE IF NOT EXISTS later (n)', ALL],
        ['INSERT INTO later VALUES (1)', []],
      ]) {
        for (const run of [() => db.exec(sql), () => db.prepare(sql).run()])
          expect(await writtenBy(run), sql).to.deep.equal(tables);
      }
      expect(await writtenBy(() => db.exec('DELETE FROM a WHERE false'))).to.deep.equal(['a', 'child']);
      expect(await writtenBy(() => db.prepare('DELETE FROM a WHERE false').run())).to.deep.equal([]);
      expect(await writtenBy(() => [...db.prepare('UPDATE b SET n = 2 RETURNING n').iterate()])).to.deep.equal(['b']);
    });

    it('evicts at the commit, and stores nothing that a transaction has written', async () => {
      const { db, writtenBy, read, cache } = watched();
      for (const [sql, tables] of [
        ['BEGIN; UPDATE b SET n = 1; SAVEPOINT s', []],
        ['ROLLBACK TO s', []],
        ['COMMIT', ['b']],
        ['SAVEPOINT s; UPDATE a SET n = 1', []],
        ['RELEASE s', ['a']],
        ['BEGIN; UPDATE b SET n = 2', []],
      ]) {
        expect(await writtenBy(() => db.exec(sql)), sql).to.deep.equal(tables);
      }
      expect([await read(), await cache.has('b')]).to.deep.equal([2, false]);
      expect([await writtenBy(() => db.exec('ROLLBACK')), await read()]).to.deep.equal([[], 1]);
      if (db.transaction)
        expect(await writtenBy(db.transaction(() => db.prepare('UPDATE b SET n = 3').run()).immediate)).to.deep.equal([
          'b',
        ]);
    });

    it('follows statements that were prepared before it', async () => {
      const { early, readBy, writtenBy } = watched({}, (db) => [
        db.prepare('SELECT * FROM a'),
        db.prepare('UPDATE b SET n = 1'),
      ]);
      expect(await readBy(() => early[0].all())).to.include('a');
      expect(await writtenBy(() => early[0].all())).to.deep.equal([]);
      expect(await writtenBy(() => early[1].run())).to.include('b');
    });

    it('leaves other databases, ignored tables and errors alone', async () => {
      const { db, writtenBy, manager } = watched({ ignore: ['b'] });
      const other = new Database(':memory:');
      other.exec(SCHEMA);
      expect(await writtenBy(() => other.prepare('DELETE FROM a').run())).to.deep.equal([]);
      expect(await writtenBy(() => db.prepare('DELETE FROM b').run())).to.deep.equal([]);
      expect(() => db.exec('INSERT INTO a VALUES (1, 1)')).to.throw('UNIQUE');
      expect(() => watchSqlite(manager, Database)).to.throw('an open database');
    });
  });
}

describe('a write that libsql leaves unfinished', () => {
  const STARTS = {
    'run()': (statement) => void statement.run(),
    'an abandoned iterator': (statement) => void statement.iterate().next(),
  };
  const ENDS = {
    'runs again': (held) => void held.statement.all(),
    'is collected'(held) {
      held.statement = undefined;
      setFlagsFromString('--expose-gc');
      return runInNewContext('gc');
    },
  };

  for (const [start, begin] of Object.entries(STARTS)) {
    for (const [end, finish] of Object.entries(ENDS)) {
      it(`under ${start} is invalidated again when its statement ${end}, with the writes after it`, async () => {
        const folder = mkdtempSync(join(tmpdir(), 'keepfresh-'));
        afterTest(() => rmSync(folder, { recursive: true }));
        const { manager, cache } = testCache({ track: true });
        const [writer, reader] = times(2, () => new Libsql(join(folder, 'db')));
        writer.exec(`PRAGMA journal_mode = WAL; ${SCHEMA};
          WITH RECURSIVE ids (id) AS (SELECT 3 UNION ALL SELECT id + 1 FROM ids WHERE id < 150) INSERT INTO a SELECT id, 0 FROM ids`);
        for (const watcher of [writer, reader].map((db) => watchSqlite(manager, db))) afterTest(() => watcher.close());
        const valueIn = (table) => reader.prepare(`SELECT n FROM ${table} WHERE id = 1`).all()[0].n;
        const read = () => Promise.all(['a', 'b'].map((table) => cache.getOrLoad(table, () => valueIn(table))));

        const held = { statement: writer.prepare('UPDATE a SET n = 1 WHERE n = 0 RETURNING id') };
        begin(held.statement);
        writer.exec('UPDATE b SET n = 2');
        expect([await read(), await cache.has('a')]).to.deep.equal([[0, 0], true]);
        const collect = finish(held);
        await until(async () => (collect?.(), !(await cache.has('a'))));
        expect(await read()).to.deep.equal([1, 2]);
      });
    }
  }

  it('lets its own connection see it and hit', async () => {
    const [{ manager, cache }, db] = [testCache({ track: true }), new Libsql(':memory:')];
    db.exec(SCHEMA);
    const watcher = watchSqlite(manager, db);
    afterTest(() => watcher.close());
    const read = () => cache.getOrLoad('b', () => db.prepare('SELECT n FROM b').get().n);
    await read();
    const statement = db.prepare('UPDATE b SET n = 1 RETURNING n');
    const [row] = statement.iterate();
    expect([row.n, await read(), await cache.has('b')]).to.deep.equal([1, 1, true]);
    statement.all();
  });
});

forEachFramework('watchSqlite on a store that takes its time', (makeApp) => {
  for (const method of ['POST', 'GET']) {
    it(`holds the response of a ${method} and the reads of its process until the eviction is done`, async () => {
      const store = faultyStore();
      const [t, db] = [makeApp({ store }), new Libsql(':memory:')];
      db.exec(SCHEMA);
      const watcher = watchSqlite(t.manager, db);
      afterTest(() => watcher.close());
      t.router.all(
        '/write',
        t.handler(() => [db.prepare('UPDATE b SET n = 1').run().changes]),
      );
      t.get('/other', () => 'other');
      const api = await t.start();
      const read = () => t.cache.getOrLoad('b', () => db.prepare('SELECT n FROM b').get().n, { track: true });
      await read();
      const [hold, ended] = [store.holdNext('commit'), []];
      const writing = t.exchange('/write', { method }).then(({ text }) => ended.push(text));
      await hold.started;
      const reading = read();
      await api.get('/other');
      expect(ended).to.deep.equal([]);
      hold.release();
      expect([await reading, await writing, ended]).to.deep.equal([1, 1, ['[1]']]);
    });
  }
});

describe('reading SQL', () => {
  // Each would take hours if the work grew with the square of the length.
  it('ends for texts that are made to be slow', () => {
    for (const piece of [
      '(',
      '/*',
      "'",
      '$a',
      '$a$ $b$',
      '-',
      'a.',
      'from a.',
      'set (',
      ';',
      '"',
      "\\'",
      'from ',
      'update ',
    ]) {
      for (const dialect of ['postgres', 'sqlite']) {
        expect(
          new Statement(`DELETE FROM t; SELECT ${piece.repeat(100_000)}`, dialect).writes.has('t'),
          piece,
        ).to.equal(true);
      }
    }
  });

  it('forgets statements that are no longer used', () => {
    const statements = new Statements('postgres');
    const [cold, hot] = ['SELECT 1', 'SELECT 2'].map((text) => statements.of(text));
    times(10_000, (index) => ['SELECT 2', `SELECT * FROM t WHERE id = ${index}`].map((text) => statements.of(text)));
    expect([statements.of('SELECT 1') === cold, statements.of('SELECT 2') === hot]).to.deep.equal([false, true]);
  });
});
