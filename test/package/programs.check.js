// The whole programs of the README and docs/, each in an empty folder with the packages that its page names.
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import supertest from 'supertest';
import { start } from '../../scripts/processes.js';
import { consumer, read, ROOT, tarball } from './consumer.js';
import { blocksOf, expectSession, follow, freePorts, packagesIn } from './walkthrough.js';

const installsOf = (page) => blocksOf(page).flatMap(({ code }) => (packagesIn(code) ? [packagesIn(code)] : []));

describe("the README's programs", () => {
  const blocks = blocksOf('README.md');
  const installs = installsOf('README.md');
  const programs = blocks.filter(({ code }) => code.includes('.listen(')).map(({ code }) => code);

  it('each have a line that installs this version', () => {
    expect([installs.length, programs.length]).to.deep.equal([2, 2]);
    const named = ['README.md', 'docs/getting-started.md'].flatMap((page) => read(page).match(/keepfresh-\S+\.tgz/g));
    expect([...new Set(named)]).to.deep.equal([`keepfresh-${JSON.parse(read('package.json')).version}.tgz`]);
  });

  for (const [source, specifier] of [
    ['a tarball', tarball],
    ['a git URL', () => `git+${pathToFileURL(ROOT)}`],
  ]) {
    it(`print what the README shows, on Express, installed from ${source}`, async () => {
      const project = await consumer(await specifier(), ...installs[0]);
      project.write('app.mjs', (await freePorts())(programs[0]));
      await expectSession(project.folder, blocks.find(({ language }) => language === 'console').code);
    });
  }

  it('work on Koa', async () => {
    const project = await consumer(await tarball(), ...installs[1]);
    project.write('app.mjs', (await freePorts())(programs[1]));
    const { match, stop } = await start(process.execPath, ['app.mjs'], /http:\/\/[\d.:]+(?=\/)/, {
      cwd: project.folder,
    });
    const api = supertest(match[0]);
    try {
      await api.get('/persons/1').expect('Cache-Status', 'keepfresh; fwd=uri-miss; stored');
      await api.get('/persons/1').expect('Cache-Status', 'keepfresh; hit').expect('Ada');
      await api.put('/persons/1').type('text').send('Grace').expect('Saved');
      await api.get('/persons/1').expect('Grace');
    } finally {
      await stop();
    }
  });
});

describe('the getting-started page', () => {
  it('prints what it shows in each of its six steps', async () => {
    const page = 'docs/getting-started.md';
    expect(await follow(page, await consumer(await tarball(), ...installsOf(page)[0]))).to.equal(6);
  });
});
