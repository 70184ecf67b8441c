import { join } from 'node:path';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { startServer, temporaryFolder } from '../../scripts/processes.js';
import { random } from '../chaos/random.js';
import { newPrefix } from '../redis/instances.js';
import { afterTest } from '../support/clean-up.js';
import { times } from '../support/order.js';
import { newDatabase } from '../support/postgres.js';
import { itRedis, shared, storeOn } from '../support/redis.js';
import { addAuthors, DATABASES, randomRead, randomWrite, startBlog, TRACKED } from './blog.js';

for (const [name, { describe: describeWith, create }] of Object.entries(DATABASES)) {
  describeWith(`the blog on ${name}`, function () {
    this.timeout(120_000);

    /**
     * Rounds of concurrent reads and writes. The twin has no cache, and reads the same database: once the writes of a
     * round have been answered, each read must be the twin's, whatever was stored while they ran.
     */
    async function wrongReads(optionsOfEach) {
      const [connect, next, blogs, wrong] = [await create(), random(6), [], []];
      for (const options of optionsOfEach) blogs.push(await startBlog(connect, options));
      const twin = await startBlog(connect, {});
      await addAuthors(twin.db);
      const anyBlog = () => blogs[next(blogs.length)];
      let hits = 0;
      for (let round = 0; round < 60; round++) {
        const reads = times(8, () => randomRead(next));
        const requests = [...reads.slice(0, 4), ...times(1 + next(2), () => randomWrite(next)), ...reads.slice(4)];
        const statuses = await Promise.all(requests.map(async (request) => (await anyBlog().send(...request)).status));
        expect(Math.max(...statuses)).to.be.below(500);
        const check = async (read) => {
          const [{ isHit, ...got }, { status, text }] = await Promise.all([
            anyBlog().send(...read),
            twin.send(...read),
          ]);
          hits += isHit;
          if (got.status !== status || got.text !== text) wrong.push({ round, read, got, text });
        };
        await Promise.all([...reads, ...times(4, () => randomRead(next))].map(check));
      }
      expect(hits).to.be.above(100);
      return wrong;
    }

    for (const koa of [false, true]) {
      it(`gives no wrong read on ${koa ? 'Koa' : 'Express'}, in memory`, async () => {
        expect(await wrongReads([{ ...TRACKED, koa }])).to.deep.equal([]);
      });
    }

    itRedis('gives no wrong read on two instances with Redis', async () => {
      const prefix = newPrefix();
      const instances = Object.values(shared.clients).map((client, index) => ({
        ...TRACKED,
        koa: index === 1,
        store: storeOn(client, { prefix }),
      }));
      expect(await wrongReads(instances)).to.deep.equal([]);
    });

    it('gives wrong reads without tracking', async () => {
      expect(await wrongReads([{ ...TRACKED, track: false }])).not.to.have.length(0);
    });

    for (const FRAMEWORK of ['express', 'koa']) {
      it(`runs as a program on ${FRAMEWORK}`, async () => {
        const env =
          name === 'SQLite'
            ? { DATABASE: join(temporaryFolder(), 'blog.db'), DATABASE_URL: '' }
            : { DATABASE_URL: (await newDatabase()).url };
        const server = await startServer('examples/blog/server.ts', { FRAMEWORK, REDIS_URL: '', ...env });
        afterTest(server.stop);
        const [api, account] = [supertest(server.origin), { name: 'first', password: 'secret' }];
        for (const status of [201, 409]) await api.post('/authors').send(account).expect(status);
        await api
          .post('/sign-in')
          .send({ ...account, password: 'wrong' })
          .expect(401);
        await api.get('/articles').expect(expectMiss);
        const { token } = (await api.post('/sign-in').send(account)).body;
        await api.get('/articles').expect(expectHit);
        const post = (body) => api.post('/articles').auth(token, { type: 'bearer' }).send(body);
        await post({ slug: 'hello' }).expect(400, /title/);
        await post({ slug: 'hello', title: 'Hello', body: 'Text' }).expect(201);
        await api
          .get('/articles')
          .expect(200, [{ slug: 'hello', title: 'Hello', author: 'first', bio: '', comments: 0 }]);
      });
    }
  });
}
