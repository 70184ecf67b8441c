import { expect } from 'chai';
import { hasPgBouncer, INSTALL_PGBOUNCER, INSTALL_POSTGRES, INSTALL_REDIS } from '../../scripts/processes.js';
import { INSTALL_MONGODB } from '../../scripts/servers.js';
import { chromium } from './browser.js';
import { runCleanUps } from './clean-up.js';
import { hasMongodb, stopSharedMongodb } from './mongodb.js';
import { stopSharedMysql } from './mysql.js';
import { hasPostgres, stopSharedPostgres } from './postgres.js';
import { hasRedis, startSharedRedis, stopSharedRedis } from './redis.js';
import { runsAll } from './selection.js';
import { takeUnexpectedErrors } from './stores.js';

export const mochaHooks = {
  // The check joins the test itself, since a failure in a hook would end the whole run.
  beforeEach() {
    // A mutation run repeats each test.
    const fn = (this.currentTest.ownFn ??= this.currentTest.fn);
    this.currentTest.fn = async function () {
      try {
        await fn.call(this);
      } catch (error) {
        takeUnexpectedErrors();
        throw error;
      }
      expect(takeUnexpectedErrors(), 'errors that the test did not take').to.deep.equal([]);
    };
  },
  afterEach: () => runCleanUps(),
};

export async function mochaGlobalSetup() {
  if (runsAll && hasRedis) await startSharedRedis();
}

export async function mochaGlobalTeardown() {
  if (!runsAll) return;
  await Promise.all([stopSharedRedis(), stopSharedPostgres(), stopSharedMongodb(), stopSharedMysql()]);
  if (!hasMongodb) console.log(`The MongoDB tests were skipped: mongod was not found. ${INSTALL_MONGODB}`);
  if (!hasPostgres) console.log(`The PostgreSQL tests were skipped: initdb was not found. ${INSTALL_POSTGRES}`);
  if (!hasPgBouncer) console.log(`The PgBouncer test was skipped: pgbouncer was not found. ${INSTALL_PGBOUNCER}`);
  if (!hasRedis) console.log(`The Redis tests were skipped: redis-server is not on the PATH. ${INSTALL_REDIS}`);
  if (!chromium) {
    console.log(
      'The browser tests were skipped: Chromium is not on the PATH. Install it with "apt-get install chromium", or set CHROMIUM.',
    );
  }
}
