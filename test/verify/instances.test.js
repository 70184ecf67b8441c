import { expect } from 'chai';
import { expectHit } from 'keepfresh/testing';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import supertest from 'supertest';
import { start, temporaryFolder } from '../../scripts/processes.js';
import { newPrefix } from '../redis/instances.js';
import { testApp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { FRAMEWORKS } from '../support/frameworks.js';
import { until } from '../support/order.js';
import { describeRedis, shared, storeOn } from '../support/redis.js';
import { brief, listenForMismatches } from './findings.js';

/** Its write commits, and evicts once a line has come in. */
const WRITER = `
  import express from 'express';
  import { Redis } from 'ioredis';
  import { createCache } from 'keepfresh';
  import { expressCache } from 'keepfresh/express';
  import { redisStore } from 'keepfresh/redis';
  import { once } from 'node:events';
  import { writeFileSync } from 'node:fs';
  const [port, prefix, file] = process.argv.slice(1);
  const store = redisStore({ client: new Redis(Number(port), '127.0.0.1'), prefix, timeout: '10s' });
  const server = express()
    .put('/name', expressCache(createCache({ name: 'test', store, verify: 0.01 })).evict({ key: 'name' }), async (req, res) => {
      writeFileSync(file, 'New');
      await once(process.stdin, 'data');
      res.end();
    })
    .listen(0, '127.0.0.1', () => console.log('http://127.0.0.1:' + server.address().port + '/'));`;

describeRedis('verify beside another process', () => {
  it('says nothing while that process is writing, and checks again afterwards', async () => {
    const [prefix, file, client] = [newPrefix(), join(temporaryFolder(), 'name'), shared.clients.ioredis];
    writeFileSync(file, 'Old');
    const args = ['--import', 'tsx', '--input-type=module', '--eval', WRITER, shared.server.port, prefix, file];
    const writer = await start(process.execPath, args, /(http:\S+)\//);
    afterTest(writer.stop);
    // The other process goes by the real time.
    const t = testApp(
      { framework: FRAMEWORKS['Koa 3'] },
      { store: storeOn(client, { prefix }), verify: 1, clock: undefined },
    );
    const found = listenForMismatches(t);
    t.get('/name', t.cacheable({ key: 'name' }), () => ({ name: readFileSync(file, 'utf8') }));
    const api = await t.start();
    const isWriting = async () => (await client.keys(`*${prefix}{keepfresh*writes}:e:*`)).length > 0;
    await api.get('/name');

    const write = supertest(writer.match[1]).put('/name').then();
    await until(async () => readFileSync(file, 'utf8') === 'New' && (await isWriting()));
    await api.get('/name').expect(expectHit).expect({ name: 'Old' });
    expect([await found(), t.runs > 1]).to.deep.equal([[], true]);
    writer.child.stdin.write('\n');
    await write;
    await until(async () => !(await isWriting()));

    await api.get('/name').expect({ name: 'New' });
    writeFileSync(file, 'Changed by hand');
    await api.get('/name').expect(expectHit);
    expect((await found()).map(brief)).to.deep.equal(['old | GET /name | $.name']);
  });
});
