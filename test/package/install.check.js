import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import { consumer, ROOT, run, tarball } from './consumer.js';

const APPS = {
  express: {
    types: '@types/express',
    app: "framework().use(expressCache(createCache()).cacheable()).get('/', (_req, res) => void res.json([]))",
  },
  koa: {
    types: '@types/koa',
    app: 'new framework().use(koaCache(createCache()).cacheable()).use((ctx) => void (ctx.body = []))',
  },
};

function program(name, style) {
  const imports = [
    ['framework', name],
    ['{ createCache }', 'keepfresh'],
    [`{ ${name}Cache }`, `keepfresh/${name}`],
    ['{ expectHit }', 'keepfresh/testing'],
  ];
  return `${imports.map(([names, from]) => (style === 'cjs' ? `const ${names} = require('${from}');` : `import ${names} from '${from}';`)).join('\n')}
    const server = ${APPS[name].app}.listen(0, '127.0.0.1', async () => {
      const url = 'http://127.0.0.1:' + Object(server.address()).port;
      await fetch(url);
      const response = await fetch(url);
      expectHit(response);
      console.log(response.headers.get('cache-status'));
      server.close();
    });`;
}

const SOURCES = { 'npm pack': tarball, 'a git URL': () => `git+${pathToFileURL(ROOT)}` };

for (const [source, specifier] of Object.entries(SOURCES)) {
  for (const name of Object.keys(APPS)) {
    describe(`installed from ${source}, with ${name} alone`, () => {
      let project;
      before(async () => (project = await consumer(await specifier(), name, APPS[name].types, '@types/node')));

      it('brings no other peer', () => {
        const present = ['express', 'koa', 'ioredis', 'redis', 'node-cache', 'prom-client'].filter((peer) =>
          existsSync(join(project.folder, 'node_modules', peer)),
        );
        expect(present).to.deep.equal([name]);
      });

      for (const style of ['mjs', 'cjs']) {
        it(`serves a hit from ${style}`, async () => {
          project.write(`app.${style}`, program(name, style));
          expect(await project.node('--no-experimental-require-module', `app.${style}`)).to.equal('keepfresh; hit\n');
        });
      }

      it('serves a hit from strict TypeScript, as ESM and as CommonJS', async () => {
        for (const file of ['typed.mts', 'typed.cts']) project.write(file, program(name));
        await project.tsc('typed.mts', 'typed.cts');
        for (const file of ['typed.mjs', 'typed.cjs']) expect(await project.node(file)).to.equal('keepfresh; hit\n');
      });
    });
  }
}

describe('the packed package', () => {
  it('is clean for publint', async () => {
    expect(await run(ROOT, 'npx', 'publint', '--strict', await tarball())).to.include('All good');
  });

  it('is clean for arethetypeswrong', async () => {
    expect(await run(ROOT, 'npx', 'attw', await tarball())).to.include('No problems found');
  });

  it('exports what users need and no more, and shares caches between its two builds', async () => {
    const project = await consumer(await tarball(), 'prom-client');
    project.write(
      'exports.cjs',
      `const entries = ['', '/express', '/koa', '/redis', '/node-cache', '/testing', '/prometheus', '/postgres', '/sqlite', '/mongodb', '/mysql', '/postgres-js'];
      import('keepfresh').then(({ createCache }) => require('keepfresh/koa').koaCache(createCache()));
      console.log(JSON.stringify(entries.map((entry) => Object.keys(require('keepfresh' + entry)).sort().join(' '))));`,
    );
    expect(JSON.parse(await project.node('exports.cjs'))).to.deep.equal([
      'CacheEvict CachePut Cacheable cachedRepository createCache createCacheManager crudRoutes defineController memoryStore',
      'expressCache withEarlyHits',
      'koaCache withEarlyHits',
      'redisStore',
      'nodeCacheStore',
      'expectFresh expectHit expectMiss faultyStore manualClock mochaHooks nullStore resetCaches storeContract',
      'registerMetrics',
      'watchPostgres',
      'watchSqlite',
      'watchMongodb',
      'watchMysql',
      'watchPostgresJs',
    ]);
  });
});
