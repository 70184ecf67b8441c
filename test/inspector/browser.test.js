import { expect } from 'chai';
import helmet from 'helmet';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachFramework } from '../support/apps.js';
import { describeBrowser, launchBrowser } from '../support/browser.js';
import { afterTest } from '../support/clean-up.js';
import { times } from '../support/order.js';
import { listenForMismatches } from '../verify/findings.js';

const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>';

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
          t.handler(() => t.answer ?? []),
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

      it('shows a finding with its mend', async () => {
        const { t, api, page, problems } = await openPage({ verify: 1 });
        const found = listenForMismatches(t);
        for (t.answer of [{ name: 'Old' }, { name: 'New' }]) await api.get('/p/1');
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
          .getByText("Set scope: 'public'")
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
