import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { codeBlocks, consumer, read, ROOT, tarball } from './consumer.js';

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
