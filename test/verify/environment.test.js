import { expect } from 'chai';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { rejection } from '../support/order.js';
import { runScript } from '../support/script.js';

const OLD_VALUE = `
  import { createCache } from 'keepfresh';
  const cache = createCache();
  let value;
  const load = () => value;
  for (value of [{ a: 1 }, { a: 2 }]) await cache.getOrLoad('key', load);`;

describe('KEEPFRESH_VERIFY', () => {
  const stderrWith = async (env) => (await runScript(OLD_VALUE, { env })).stderr;

  it('makes a finding a warning, and warns of "all" in production', async () => {
    const stderr = await stderrWith({ KEEPFRESH_VERIFY: 'all', NODE_ENV: 'production' });
    expect(stderr)
      .to.include('KEEPFRESH_MISMATCH: a value of cache "default" is outdated at $.a.')
      .and.include('KEEPFRESH_VERIFY_IN_PRODUCTION');
  });

  it('takes a share, and is off when empty', async () => {
    expect(await stderrWith({ KEEPFRESH_VERIFY: '1.0', NODE_ENV: 'production' }))
      .to.include('MISMATCH')
      .and.not.include('PRODUCTION');
    expect(await stderrWith({ KEEPFRESH_VERIFY: '' })).to.equal('');
  });

  it('is named in the error for a wrong value', async () => {
    expect((await rejection(stderrWith({ KEEPFRESH_VERIFY: 'yes' }))).stderr).to.include(
      'the environment variable KEEPFRESH_VERIFY is "yes"',
    );
  });

  it('fails the mocha tests in which a finding arose, and goes on', async () => {
    const args = [
      'node_modules/mocha/bin/mocha.js',
      '--no-config',
      '--import=tsx',
      '--reporter=json',
      '--require=lib/testing/index.ts',
      'test/verify/suite.js',
    ];
    const { stdout } = await rejection(
      promisify(execFile)(process.execPath, args, { env: { ...process.env, KEEPFRESH_VERIFY: 'all' } }),
    );
    const { passes, pending, failures } = JSON.parse(stdout);
    expect([passes, pending].map((tests) => tests.map(({ title }) => title))).to.deep.equal([
      ['reads', 'calls back', 'reads again'],
      ['skips'],
    ]);
    expect(failures.map(({ title }) => title)).to.deep.equal(['writes', 'writes and calls back', 'writes and fails']);
    for (const { err } of failures) expect(err.message).to.include('PUT /count left GET /count outdated at $.count.');
    expect(failures[2].err.message).to.include('expected 404');
  });
});
