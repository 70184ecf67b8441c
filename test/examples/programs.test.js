import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { startServer, temporaryFolder } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { rejection, until } from '../support/order.js';
import { describeRedis } from '../support/redis.js';

async function run(file, env) {
  const server = await startServer(`examples/${file}`, env);
  afterTest(server.stop);
  return { ...server, api: supertest(server.origin) };
}

describe('the example programs', () => {
  for (const FRAMEWORK of ['express', 'koa']) {
    it(`serves, logs and keeps the Person API on ${FRAMEWORK}`, async () => {
      const env = { FRAMEWORK, DATABASE: join(temporaryFolder(), 'persons.db') };
      const { api, output, origin, stop } = await run('persons/server.ts', env);
      await api.delete('/test/v1/persons/1').expect(204);
      for (const check of [expectMiss, expectHit]) await api.get('/test/v1/persons').expect(check);
      await api.get('/cache').expect(200, /keepfresh inspector/);
      await api.get('/cache').set('Host', 'elsewhere.test').expect(403);
      await until(() => output().includes('GET /test/v1/persons 200 keepfresh; hit'));
      expect(output()).to.include(`curl -i ${origin}/test/v1/persons`).and.include(`${origin}/cache`);
      await stop();
      await (await run('persons/server.ts', env)).api.get('/test/v1/persons/1').expect(404);
    });

    it(`serves the short ${FRAMEWORK} example`, async () => {
      const { api } = await run(`${FRAMEWORK}.ts`);
      const note = { id: '1', text: 'New' };
      await api.get('/notes').expect(expectMiss);
      await api.put('/notes/1').send({}).expect(400);
      await api.put('/notes/1').send(note).expect(200);
      await api.get('/notes/1').expect(expectHit).expect(note);
      await api.get('/notes').expect([note]);
      await api.delete('/notes/1').expect(204);
      await api.get('/notes/1').expect(404);
    });
  }

  for (const env of [{ PORT: 'eighty' }, { FRAMEWORK: 'hapi' }, { DATABASE: join('no', 'such', 'folder.db') }]) {
    it(`names what is wrong with ${JSON.stringify(env)}`, async () => {
      expect((await rejection(run('persons/server.ts', env))).message)
        .to.include(Object.keys(env)[0])
        .and.include(Object.values(env)[0]);
    });
  }
});

describeRedis('the cluster example', () => {
  it('reads on one instance what the other wrote', async () => {
    const { stdout } = await promisify(execFile)(process.execPath, ['examples/cluster.js']);
    expect(stdout)
      .to.match(/koa +GET \S+ +Written on express/)
      .and.match(/express GET \S+ +Written on koa/);
  });
});
