import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import supertest from 'supertest';
import { freePort, start } from '../../scripts/processes.js';
import { codeBlocks, consumer, read, ROOT, tarball } from './consumer.js';

describe("the README's programs, in an empty folder", () => {
  const installs = [...read('README.md').matchAll(/^npm install \S+\.tgz ([^#\n]+)/gm)].map(([, names]) =>
    names.trim().split(' '),
  );
  const blocks = codeBlocks('README.md').filter(({ code }) => code.includes('.listen('));

  it('each have a line that installs them', () => {
    expect([installs.length, blocks.length]).to.deep.equal([2, 2]);
  });

  for (const [index, names] of installs.entries()) {
    it(`work with ${names[0]}`, async () => {
      const project = await consumer(await tarball(), ...names);
      project.write('app.mjs', blocks[index].code.replaceAll('3000', await freePort()));
      const { match, stop } = await start(process.execPath, ['app.mjs'], /http:\/\/[\d.:]+(?=\/)/, {
        cwd: project.folder,
      });
      const api = supertest(match[0]);
      try {
        await api.get('/persons/1').expect('Cache-Status', 'keepfresh; fwd=uri-miss; stored');
        await api.get('/persons/1').expect('Cache-Status', 'keepfresh; hit').expect({ name: 'First' });
        await api.put('/persons/1').send({ name: 'New' }).expect(204);
        await api.get('/persons/1').expect({ name: 'New' });
      } finally {
        await stop();
      }
    });
  }
});

describe('types, against the installed package', () => {
  let project;
  before(async () => {
    const peers = [
      'express',
      'koa',
      '@koa/router',
      '@koa/bodyparser',
      'ioredis',
      'redis',
      'node-cache',
      'prom-client',
      'supertest',
      'pg',
      '@types/pg',
      'libsql',
    ];
    project = await consumer(
      await tarball(),
      ...peers,
      '@types/express',
      '@types/koa',
      '@types/node',
      '@types/supertest',
    );
    project.write(
      'ambient.d.mts',
      read('test/package/ambient.d.ts')
        .replace(/^declare /gm, '')
        .replace(/[^]+/, 'export {};\ndeclare global {\n$&}'),
    );
  });
  const check = (...args) => project.tsc('--noEmit', '--skipLibCheck', 'ambient.d.mts', ...args);

  it('hold for every code block of the README and docs/', async () => {
    const pages = [
      'README.md',
      ...readdirSync(join(ROOT, 'docs'))
        // The suite runs the recipes, with their packages.
        .filter((name) => name.endsWith('.md') && name !== 'recipes.md')
        .map((name) => `docs/${name}`),
    ];
    const files = pages.flatMap((page) =>
      codeBlocks(page).map(({ typed, code }, index) => {
        const file = `${page}-${index + 1}.${typed ? 'mts' : 'mjs'}`;
        project.write(file, code);
        return file;
      }),
    );
    expect(files.length).to.be.above(30);
    await check('--allowJs', '--checkJs', ...files);
  });

  for (const flags of [[], ['--experimentalDecorators']]) {
    it(`keep signatures and refuse mistakes ${flags}`, async () => {
      project.write('types.mts', read('test/package/types.ts'));
      await check('types.mts', ...flags);
    });
  }

  it('have no "any"', () => {
    const declarations = readdirSync(join(ROOT, 'dist/esm'), { recursive: true }).filter((name) =>
      name.endsWith('.d.ts'),
    );
    const withAny = declarations.filter((name) =>
      /\bany\b/.test(read(`dist/esm/${name}`).replace(/\/\*[^]*?\*\//g, '')),
    );
    expect([declarations.length > 0, withAny]).to.deep.equal([true, []]);
  });
});
