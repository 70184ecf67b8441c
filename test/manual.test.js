import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { ESLint } from 'eslint';
import { GENERATED, withGenerated } from '../scripts/docs.js';
import { importDirection } from '../scripts/import-direction.js';

const read = (path) => readFileSync(path, 'utf8');
const PAGES = readdirSync('docs')
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);

describe('the manual', () => {
  it('has every error code', () => {
    const codes = (path) => [...new Set(read(path).match(/KEEPFRESH_\w+/g))];
    expect(codes('docs/errors.md')).to.have.members(codes('lib/support/errors.ts'));
  });

  for (const [path, text] of Object.entries(GENERATED)) {
    it(`has the current lists in ${path}, as npm run docs writes them`, () => {
      const page = read(path);
      expect(page).to.equal(withGenerated(page, text)).and.include(text);
    });
  }

  it('has every entry point in the API reference', () => {
    const entries = Object.keys(JSON.parse(read('package.json')).exports).filter((path) => !path.endsWith('.json'));
    for (const entry of entries) expect(read('docs/api.md')).to.include(`\`keepfresh${entry.slice(1)}\``);
  });

  it('lists every page in the README, and has no broken link', () => {
    for (const page of PAGES) expect(read('README.md')).to.include(`(${page})`);
    for (const page of ['README.md', 'CONTRIBUTING.md', ...PAGES]) {
      for (const [link, path, anchor] of read(page).matchAll(/\]\(([^)#]*)#?([^)]*)\)/g)) {
        const target = path ? join(dirname(page), path) : page;
        expect(existsSync(target), `${page}: ${link}`).to.equal(true);
        if (!anchor) continue;
        const anchors = read(target)
          .match(/(?<=^#+ ).*/gm)
          .map((title) =>
            title
              .toLowerCase()
              .replace(/[^\w -]/g, '')
              .replaceAll(' ', '-'),
          );
        expect(anchors, `${page}: ${link}`).to.include(anchor);
      }
    }
  });
});

describe('the rule on the direction of imports', () => {
  const overrideConfig = {
    files: ['**/*.ts'],
    plugins: { own: { rules: { importDirection } } },
    rules: { 'own/importDirection': 'error' },
  };
  const eslint = new ESLint({ overrideConfigFile: true, overrideConfig });

  for (const [filePath, specifier, errors] of [
    ['lib/http/a.ts', '../cache/core/core.js', 0],
    ['lib/cache/a.ts', '../stores/contract.js', 0],
    ['lib/cache/a.ts', '../http/rules.js', 1],
    ['lib/http/protocol/a.ts', '../../cache/core/core.js', 1],
    ['lib/http/request/a.ts', '../read/read.js', 1],
    ['lib/cache/core/core.ts', '../writes/draft.js', 0],
    ['lib/cache/writes/a.ts', '../core/core.js', 1],
    ['lib/cache/core/pending-loads.ts', './core.js', 1],
    ['lib/support/errors.ts', './duration.js', 1],
    ['lib/cache/options/lifetime.ts', './settings.js', 1],
    ['lib/cache/a.ts', '../stores/memory/index.js', 1],
    ['lib/http/a.ts', 'express', 1],
    ['lib/index.ts', '../middleware/koa/index.js', 1],
    ['middleware/koa/a.ts', '../express/index.js', 1],
  ]) {
    it(`${errors ? 'refuses' : 'allows'} ${specifier} in ${filePath}`, async () => {
      const [{ messages }] = await eslint.lintText(`import '${specifier}';`, { filePath });
      expect(messages.map(({ ruleId }) => ruleId)).to.deep.equal(Array(errors).fill('own/importDirection'));
    });
  }
});
