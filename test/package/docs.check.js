import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { codeBlocks, consumer, read, ROOT, tarball } from './consumer.js';
import { examplesIn, publicFunctions } from './jsdoc.js';

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
/** test/recipes runs the recipes. programs.check.js runs the whole programs, which are plain JavaScript. */
const isRun = (page, code) => /recipes|getting-started/.test(page) || code.includes('Listening on port');

describe('the installed package', () => {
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
      'mysql2',
      'mongoose',
      'postgres',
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

  it('has the target of every link in its README and docs/', () => {
    const installed = join(project.folder, 'node_modules/keepfresh');
    for (const page of PAGES) {
      for (const [, path] of readFileSync(join(installed, page), 'utf8').matchAll(/\]\(([^)#]+)/g))
        expect(existsSync(join(installed, dirname(page), path)), `${page}: ${path}`).to.equal(true);
    }
  });

  it('has an example, and a place in the manual, for each public function', () => {
    const functions = publicFunctions();
    const manual = read('docs/api.md') + read('docs/testing.md');
    expect(functions.length).to.be.above(20);
    expect(functions.filter(({ hasExample }) => !hasExample).map(({ name }) => name)).to.deep.equal([]);
    expect(functions.filter(({ name }) => !new RegExp(`[\`@]${name}[(<]`).test(manual))).to.deep.equal([]);
  });

  it('has types that hold for every JSDoc example', async () => {
    const functions = publicFunctions();
    const files = examplesIn('dist/esm').map((code, index) => {
      const used = new Map(
        functions
          .filter(({ name }) => new RegExp(`\\b${name}\\b`).test(code) && !code.includes(`{ ${name} } from`))
          .map((each) => [each.name, each]),
      );
      const imports = Array.from(used.values(), ({ name, entry }) => `import { ${name} } from '${entry}';\n`);
      project.write(`example-${index}.mts`, imports.join('') + code);
      return `example-${index}.mts`;
    });
    expect(files.length).to.be.above(40);
    await check(...files);
  });

  it('has types that hold for every code block of the README and docs/', async () => {
    const files = PAGES.flatMap((page) =>
      codeBlocks(page).flatMap(({ typed, code }, index) => {
        if (isRun(page, code)) return [];
        const file = `${page}-${index + 1}.${typed ? 'mts' : 'mjs'}`;
        project.write(file, code);
        return file;
      }),
    );
    expect(files.length).to.be.above(30);
    await check('--allowJs', '--checkJs', ...files);
  });

  for (const flags of [[], ['--experimentalDecorators']]) {
    it(`has types that keep signatures and refuse mistakes ${flags}`, async () => {
      project.write('types.mts', read('test/package/types.ts'));
      await check('types.mts', ...flags);
    });
  }

  it('has no type "any"', () => {
    const declarations = readdirSync(join(ROOT, 'dist/esm'), { recursive: true }).filter((name) =>
      name.endsWith('.d.ts'),
    );
    const withAny = declarations.filter((name) =>
      /\bany\b/.test(read(`dist/esm/${name}`).replace(/\/\*[^]*?\*\//g, '')),
    );
    expect([declarations.length > 0, withAny]).to.deep.equal([true, []]);
  });
});
