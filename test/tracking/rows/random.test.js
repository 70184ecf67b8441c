// ROUNDS=500 makes this the long mode, and SEED picks the first round.
import { expect } from 'chai';
import { runsAll } from '../../support/selection.js';
import { DRIVERS, openForum, textOf } from './drivers.js';
import { randomSql } from './random-sql.js';
import { TRAPS } from './traps.js';

const FIRST_SEED = Number(process.env.SEED ?? 1);
const ROUNDS = Number(process.env.ROUNDS ?? (runsAll ? 6 : 3));
const [QUERIES, WRITES] = [80, 30];

/** Caches each query, and runs each again after each write. */
async function check(forum, queries, writes, counts, context) {
  for (const write of writes) {
    const before = [];
    for (const { sql, values } of queries) before.push(await forum.read(sql, values));
    // Many break a constraint.
    await forum.run(write.sql, write.values).catch(() => counts.failed++);
    for (const [index, { sql, values }] of queries.entries()) {
      const [isKept, hasChanged] = [
        await forum.isCached(sql, values),
        textOf(await forum.run(sql, values)) !== before[index],
      ];
      if (isKept && hasChanged)
        expect.fail(`${context}: ${JSON.stringify(write)} changed ${JSON.stringify({ sql, values })}`);
      counts[hasChanged ? 'changed' : isKept ? 'kept' : 'dropped']++;
    }
  }
}

const newCounts = () => ({ changed: 0, kept: 0, dropped: 0, failed: 0 });

for (const [name, driver] of Object.entries(DRIVERS)) {
  driver.describe(`row precision on ${name}`, function () {
    this.timeout(30_000 + 10_000 * ROUNDS);

    it('misses no change under random queries and writes, and keeps most of the other entries', async () => {
      const [forum, counts] = [await openForum(driver), newCounts()];
      for (let seed = FIRST_SEED; seed < FIRST_SEED + ROUNDS; seed++) {
        const { select, write } = randomSql(seed * 7919, driver.dialect);
        const queries = Array.from({ length: QUERIES }, select);
        for (const part of [1, 2]) {
          await forum.reset();
          await check(forum, queries, Array.from({ length: WRITES / 2 }, write), counts, `seed ${seed}, part ${part}`);
        }
        await forum.cache.clear();
      }
      forum.takeErrors().forEach((code) => expect(code).to.equal('KEEPFRESH_INVALIDATES_ALL'));

      expect(counts.changed).to.be.above(50 * ROUNDS);
      expect(counts.kept / (counts.kept + counts.dropped)).to.be.above(0.6);
    });

    it('misses no change in the cases that chance seldom finds', async () => {
      const forum = await openForum(driver);
      for (const [sql, write, { only = driver.dialect, first = [], last, values, writeValues } = {}] of TRAPS) {
        if (!only.includes(driver.dialect) && only !== name) continue;
        await forum.reset();
        for (const each of first) await forum.run(each);
        const counts = newCounts();
        await forum.read(sql, values);
        expect(await forum.isCached(sql, values), sql).to.equal(true);
        await check(forum, [{ sql, values }], [{ sql: write, values: writeValues }], counts, 'trap');
        expect(counts, `${write} must change ${sql}`).to.include({ changed: 1, failed: 0 });
        if (last) await forum.run(last);
      }
      forum.takeErrors().forEach((code) => expect(code).to.equal('KEEPFRESH_INVALIDATES_ALL'));
    });
  });
}
