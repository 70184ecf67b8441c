import { expect } from 'chai';
import helmet from 'helmet';
import { watchSqlite } from 'keepfresh/sqlite';
import { expectHit, expectMiss } from 'keepfresh/testing';
import Database from 'libsql';
import { forEachFramework } from '../support/apps.js';
import { describeBrowser, launchBrowser } from '../support/browser.js';
import { afterTest } from '../support/clean-up.js';
import { times } from '../support/order.js';
import { listenForMismatches } from '../verify/findings.js';

const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>';

/** Runs in the page. Gives the words that span two lines, and the sections that scroll sideways. */
function layoutProblems() {
  const { document, NodeFilter } = globalThis;
  const problems = [document.documentElement, ...document.querySelectorAll('section')]
    .filter((node) => node.scrollWidth > node.clientWidth)
    .map((node) => `${node.querySelector('h2').textContent} is too wide`);
  const texts = document.createTreeWalker(document.querySelector('main'), NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    for (const { 0: word, index } of texts.currentNode.data.matchAll(/\w+/g)) {
      const range = document.createRange();
      range.setStart(texts.currentNode, index);
      range.setEnd(texts.currentNode, index + word.length);
      if (new Set(Array.from(range.getClientRects(), ({ top }) => top)).size > 1) problems.push(word);
    }
  }
  return problems;
}

describeBrowser('the inspector in Chromium', () => {
  let browser;
  before(async () => (browser = await launchBrowser()));
  after(() => browser.close());

  forEachFramework(
    'the page',
    (makeApp, { family }) => {
      async function openPage(options) {
        const t = makeApp(options);
        if (family === 'express') t.app.use(helmet());
        t.router.all('/cache', t.inspector({ authorize: () => true }));
        t.router.get(
          '/p/:id',
          t.cacheable({ key: '{params.id}', tags: ['tag {params.id}'] }),
          t.handler(() => t.body ?? []),
        );
        const api = await t.start();
        const page = await browser.newPage();
        afterTest(() => page.close());
        const problems = [];
        page
          .on('pageerror', (error) => problems.push(error.message))
          .on('console', (line) => line.type() === 'error' && problems.push(line.text()));
        await page.goto(`http://127.0.0.1:${t.server.address().port}/cache`);
        await page.getByText('No reads yet.').waitFor();
        return { t, api, page, problems };
      }

      it('shows a finding with its fix', async () => {
        const { t, api, page, problems } = await openPage({ verify: 1 });
        const found = listenForMismatches(t);
        for (t.body of [{ name: 'Old' }, { name: 'New' }]) await api.get('/p/1');
        await page.locator('#findings tr', { hasText: /is outdated at \$\.name.*Evict it by a tag/ }).waitFor();
        expect([(await found()).length, problems]).to.deep.equal([1, []]);
      });

      it('shows traffic, evicts a key, and shows markup as text', async () => {
        const { api, page, problems } = await openPage();
        for (const id of [1, 1, 1, encodeURIComponent(MARKUP)]) await api.get(`/p/${id}`);
        await api.get('/p/1').set('Cookie', 'a=1');
        await page
          .locator('#routes tr', { hasText: 'GET /p/:id' })
          .filter({ hasText: '40%' })
          .filter({ hasText: 'because of cookie “a”.' })
          .getByText("credentialCookies: ['connect.sid']")
          .waitFor();
        await page.locator('#chart rect.hit').first().waitFor();
        expect(await page.locator('#own').textContent()).to.include('this process');

        await page.getByRole('button', { name: 'Evict key 1', exact: true }).click();
        await page.locator('#evictions tr', { hasText: 'the inspector' }).getByText('key 1').waitFor();
        await api.get('/p/1').expect(expectMiss);

        await page.locator('#keys code').getByText(MARKUP, { exact: true }).waitFor();
        await page.getByRole('button', { name: `tag ${MARKUP}` }).click();
        await page.locator('#evictions').getByText(MARKUP).waitFor();
        expect([await page.locator('img, b').count(), await page.title(), problems]).to.deep.equal([
          0,
          'keepfresh inspector',
          [],
        ]);
        await api.get('/p/1').expect(expectHit);
      });

      it('shows tracked writes, and the statements that fell back to whole tables', async () => {
        const { t, page, problems } = await openPage({ track: true });
        const db = new Database(':memory:');
        db.exec('CREATE TABLE items (id INTEGER PRIMARY KEY)');
        const watcher = watchSqlite(t.manager, db);
        afterTest(() => watcher.close());
        await t.cache.getOrLoad('ids', () => db.prepare('SELECT id FROM items UNION SELECT 0').all());
        for (const id of [1, 2]) db.prepare('INSERT INTO items VALUES (?)').run(id);
        await page.locator('#fallbacks tr', { hasText: /select id from items union/i }).waitFor();
        await page.locator('#evictions tr', { hasText: /database \(2 writes\)\s*table:items/ }).waitFor();
        expect([await page.evaluate(layoutProblems), problems]).to.deep.equal([[], []]);
      });

      for (const width of [1280, 375]) {
        it(`fits ${width} pixels, and breaks no word`, async () => {
          const { t, api, page } = await openPage();
          await page.setViewportSize({ width, height: 800 });
          for (let i = 0; i < 3; i++) await api.get(`/p/introduction-to-caching?utm_campaign=${i}`);
          await api.get('/p/1').set('Authorization', 'Bearer a');
          await t.cache.put('recommendations:homepage', [], { tags: ['recommendations', 'organisations/memberships'] });
          await t.cache.evictTags(['subscriptions']);
          for (const text of ['because of header “authorization”', 'recommendations:homepage', 'tag subscriptions'])
            await page.getByText(text).first().waitFor();
          expect(await page.evaluate(layoutProblems)).to.deep.equal([]);
        });
      }

      it('pages, searches and clears', async () => {
        const { t, page, problems } = await openPage();
        await t.cache.putMany(times(30, (index) => [`key ${index}`, index]));
        await page.getByRole('button', { name: 'Next' }).click();
        await page.getByText('Page 2').waitFor();
        expect(await page.locator('#keys tbody tr').count()).to.equal(5);
        await page.getByRole('searchbox').fill('key 7');
        await page.getByText('Page 1').waitFor();
        expect(await page.locator('#keys code').allTextContents()).to.deep.equal(['key 7']);
        page.on('dialog', (dialog) => dialog.accept());
        await page.getByRole('button', { name: 'Clear cache' }).click();
        await page.getByText('No key or tag matches.').waitFor();
        expect([(await t.cache.stats()).entries, problems]).to.deep.equal([0, []]);
      });
    },
    ({ family, major }) => major === { express: 5, koa: 3 }[family],
  );
});
