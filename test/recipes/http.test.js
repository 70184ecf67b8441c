import { expect } from 'chai';
import express from 'express';
import { buildSchema } from 'graphql';
import { createInstance } from 'i18next';
import { LanguageDetector } from 'i18next-http-middleware';
import { expressCache } from 'keepfresh/express';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import supertest from 'supertest';
import { startServer } from '../../scripts/processes.js';
import { bypass, detail } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { listen } from '../support/client.js';
import { itInAll } from '../support/selection.js';
import { testCache } from '../support/stores.js';
import { listenForMismatches } from '../verify/findings.js';
import { blocksOf, runRecipe } from './recipe.js';

async function serve(title, names, options) {
  const t = testCache(options);
  const [app, routes] = [express(), expressCache(t.cache)];
  const declared = await runRecipe(title, { app, routes, ...names });
  return { ...t, ...declared, app, routes, api: supertest(await listen(app)) };
}

describe('the recipe for', () => {
  it('GraphQL caches queries, and neither mutations nor errors', async () => {
    const schema = buildSchema(
      'type Query { name(id: Int): String, broken: String } type Mutation { rename(to: String): String }',
    );
    let name = 'Old';
    const rootValue = {
      name: ({ id }) => name + id,
      broken: () => Promise.reject(new Error('broken')),
      rename: ({ to }) => (name = to),
    };
    const { api, manager } = await serve('GraphQL', { schema, rootValue }, { verify: 'all' });
    const found = listenForMismatches({ manager });
    const query = 'query Read($id: Int) { name(id: $id) } mutation Write { rename(to: "New") }';
    const post = (body) => api.post('/graphql').send(body);
    const reads = [
      (id) => post({ query, operationName: 'Read', variables: { id } }),
      (id) => api.get('/graphql').query({ query, operationName: 'Read', variables: JSON.stringify({ id }) }),
    ];
    for (const expected of ['Old', 'New']) {
      for (const read of reads) {
        for (const [id, outcome] of [
          [1, expectMiss],
          [2, expectMiss],
          [1, expectHit],
        ])
          await read(id)
            .expect(outcome)
            .expect({ data: { name: expected + id } });
      }
      await post({ query, operationName: 'Write' })
        .expect(...bypass('condition'))
        .expect({ data: { rename: 'New' } });
    }
    for (let count = 0; count < 2; count++)
      await post({ query: '{ name broken }' })
        .expect(...detail('unless'))
        .expect(/errors/);
    await post({ query: '{' }).expect(...bypass('condition'));
    expect(await found()).to.deep.equal([]);
  });

  it('tenants keeps their entries and writes apart', async () => {
    const { api } = await serve('Tenants', {
      handler: (req, res) => res.json([req.headers['x-tenant-id'] ?? req.hostname]),
    });
    for (const [path, header] of [
      ['/orders', 'X-Tenant-Id'],
      ['/catalog', 'Host'],
    ]) {
      const read = (tenant, outcome) => api.get(path).set(header, tenant).expect(outcome).expect(200, [tenant]);
      for (const outcome of [expectMiss, expectHit])
        for (const tenant of ['a.test', 'b.test']) await read(tenant, outcome);
      await api.post(path).set(header, 'a.test').expect(200);
      await read('a.test', expectMiss);
      await read('b.test', expectHit);
    }
  });

  it('languages gives each its own', async () => {
    const i18next = createInstance().use(LanguageDetector);
    const resources = { en: { translation: { welcome: 'Welcome' } }, fr: { translation: { welcome: 'Bienvenue' } } };
    await i18next.init({ resources, supportedLngs: ['en', 'fr'], fallbackLng: 'en' });
    const { api } = await serve('Languages', { i18next });
    const read = (path, language) => api.get(path).set('Accept-Language', language);
    await read('/welcome', 'fr').expect(expectMiss).expect('"Bienvenue"');
    await read('/welcome', 'en').expect(expectMiss).expect('"Welcome"');
    await read('/welcome', 'fr, en;q=0.5').expect(expectHit).expect('"Bienvenue"');
    for (const outcome of [expectMiss, expectHit])
      for (const language of ['en', 'fr']) await read('/language', language).expect(outcome).expect(`"${language}"`);
  });

  it('serverless adapters sends text, where the default is gzip in base64', async () => {
    const text = JSON.stringify('a'.repeat(2000));
    const handler = (req, res) => res.type('json').send(text);
    const { app, routes, lambda } = await serve('Serverless adapters', { handler });
    app.get('/default', routes.cacheable(), handler);
    const call = (path) =>
      lambda(
        {
          httpMethod: 'GET',
          path,
          headers: { host: 'a.test', 'accept-encoding': 'gzip' },
          requestContext: { identity: {} },
        },
        {},
      );
    for (const outcome of [expectMiss, expectHit]) {
      const [plain, coded] = [await call('/report'), await call('/default')];
      [plain, coded].forEach(outcome);
      expect(plain).to.include({ isBase64Encoded: false, body: text });
      expect([coded.isBase64Encoded, String(gunzipSync(Buffer.from(coded.body, 'base64')))]).to.deep.equal([
        true,
        text,
      ]);
    }
  });

  itInAll('NestJS caches after the guards, and evicts through the service', async function () {
    this.timeout(60_000);
    const source = ['controller', 'service']
      .map((name) => readFileSync(`examples/nest/books.${name}.ts`, 'utf8'))
      .join('');
    for (const block of blocksOf('NestJS')) expect(source).to.include(block);
    const server = await startServer('examples/nest/server.ts', {
      TSX_TSCONFIG_PATH: 'examples/nest/tsconfig.json',
      REDIS_URL: '',
      FRAMEWORK: 'express',
      API_KEY: 'key',
    });
    afterTest(server.stop);
    const api = supertest.agent(server.origin).set('X-API-Key', 'key');
    for (const title of ['First', 'New']) {
      for (const outcome of [expectMiss, expectHit]) {
        await api.get('/books/1').expect(outcome).expect(200, { id: 1, title });
        await api
          .get('/books')
          .expect(outcome)
          .expect(200, [{ id: 1, title }]);
        await api.get('/books/01').expect(200, { id: 1, title });
      }
      await supertest(server.origin).get('/books/1').expect(403);
      await api.put('/books/1').send({ title: 'New' }).expect(200);
    }
    await api.get('/books/2').expect(404);
    await api.put('/books/1').send({}).expect(400, /title/);
  });
});
