import { join } from 'node:path';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { startServer, temporaryFolder } from '../../scripts/processes.js';
import { random } from '../chaos/random.js';
import { newPrefix } from '../redis/instances.js';
import { afterTest } from '../support/clean-up.js';
import { times } from '../support/order.js';
import { itRedis, shared, storeOn } from '../support/redis.js';
import { addAuthors, DATABASES, expectedStatus, randomRead, randomWrite, slugsOf, startBlog, TRACKED } from './blog.js';

for (const [name, { describe: describeWith, create, newUrl }] of Object.entries(DATABASES)) {
  describeWith(`the blog on ${name}`, function () {
    this.timeout(120_000);

    /**
     * Rounds of concurrent reads and writes. The twin has no cache, and reads the same database: once the writes of a
     * round have their responses, each read must be the twin's, whatever was stored while they ran.
     */
    async function wrongReads(optionsOfEach) {
      const [connect, next, blogs, wrong] = [await create(), random(6), [], []];
      for (const options of optionsOfEach) blogs.push(await startBlog(connect, options));
      const twin = await startBlog(connect, {});
      await addAuthors(twin.db);
      const anyBlog = () => blogs[next(blogs.length)];
      const [owners, deleted] = [new Map(), new Set()];
      let hits = 0;
      for (let round = 0; round < 60; round++) {
        const reads = times(8, () => randomRead(next));
        const writes = times(1 + next(2), () => randomWrite(next));
        const requests = [...reads.slice(0, 4), ...writes, ...reads.slice(4)];
        // Two writes to one article take turns, since the order would decide their statuses.
        const takeTurns = writes.length > 1 && slugsOf(writes[0]).some((slug) => slugsOf(writes[1]).includes(slug));
        let lastWrite;
        const send = async (request, blog) => {
          const [line, user] = request;
          const { status } = await blog.send(...request);
          const where = `round ${round}: ${line} by ${user}`;
          if (!writes.includes(request)) return expect(status, where).to.be.oneOf([200, 401, 404]);
          expect(status, where).to.equal(expectedStatus(owners, request));
          if (status === 204 && line.startsWith('DELETE')) deleted.add(line.split('/')[1]);
        };
        await Promise.all(
          requests.map((request) => {
            const blog = anyBlog();
            if (!takeTurns || !writes.includes(request)) return send(request, blog);
            return (lastWrite = lastWrite?.then(() => send(request, blog)) ?? send(request, blog));
          }),
        );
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
      expect([...deleted]).to.have.members(['articles', 'follows']);
      return wrong;
    }

    for (const koa of [false, true]) {
      it(`gives no wrong read on ${koa ? 'Koa' : 'Express'}, in memory`, async () => {
        expect(await wrongReads([{ ...TRACKED, koa }])).to.deep.equal([]);
      });

      it(`invalidates a deleted article, and what the delete cascades to, on ${koa ? 'Koa' : 'Express'}`, async () => {
        const { db, send } = await startBlog(await create(), { ...TRACKED, koa });
        await addAuthors(db);
        const article = { slug: 'first', title: 'First', body: 'Text', tags: ['news'] };
        expect((await send('POST /articles', 'a0', article)).status).to.equal(201);
        expect((await send('POST /articles/first/comments', 'a1', { body: 'Good' })).status).to.equal(201);
        const lists = ['GET /articles', 'GET /tags', 'GET /articles/first/comments'];
        for (const line of ['GET /articles/first', ...lists]) {
          expect((await send(line)).text, line).not.to.equal('[]');
          expect(await send(line), line).to.include({ status: 200, isHit: true });
        }
        expect((await send('DELETE /articles/first', 'a0', { reason: 'Outdated' })).status).to.equal(204);
        expect((await send('GET /articles/first')).status).to.equal(404);
        for (const line of lists) expect((await send(line)).text, line).to.equal('[]');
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
            : { DATABASE_URL: await newUrl() };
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
