// The whole programs of the README and docs/, each in an empty folder with the packages that its page names.
import { pathToFileURL } from 'node:url';
import { expect } from 'chai';
import pg from 'pg';
import supertest from 'supertest';
import { start, startPostgres } from '../../scripts/processes.js';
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

describe("the tracking page's application", () => {
  const SCHEMA = `
    CREATE TABLE users (id int PRIMARY KEY, name text UNIQUE, password_hash text);
    CREATE TABLE articles (id int PRIMARY KEY, title text);
    CREATE TABLE bookmarks (user_id int REFERENCES users, article_id int REFERENCES articles, PRIMARY KEY (user_id, article_id));
    INSERT INTO users VALUES (1, 'ada', 'secret'), (2, 'grace', 'secret');
    INSERT INTO articles VALUES (1, 'First'), (2, 'Second');
    INSERT INTO bookmarks VALUES (1, 1)`;
  const [HIT, MISS] = ['hit', 'fwd=uri-miss; stored'].map((status) => ['Cache-Status', `keepfresh; ${status}`]);
  let database, server;
  after(() => Promise.all([server?.stop(), database?.stop()]));

  it('caches for guests and signed-in users, and invalidates only what a write has changed', async () => {
    const project = await consumer(await tarball(), 'express', 'express-session', 'pg');
    project.write('app.mjs', (await freePorts())(blocksOf('docs/tracking.md')[0].code));
    project.write('passwords.mjs', 'export const checkPassword = (password, hash) => password === hash;');
    database = await startPostgres();
    const env = { DATABASE_URL: database.urlOf('postgres'), SESSION_SECRET: 'secret' };
    const admin = new pg.Client(env.DATABASE_URL);
    await admin.connect();
    await admin.query(SCHEMA).finally(() => admin.end());
    server = await start(process.execPath, ['app.mjs'], /port (\d+)\n/, { cwd: project.folder, env });
    const [guest, ada, grace] = [1, 2, 3].map(() => supertest.agent(`http://127.0.0.1:${server.match[1]}`));
    await ada.post('/login').send({ name: 'ada', password: 'secret' }).expect(204);
    await grace.post('/login').send({ name: 'grace', password: 'secret' }).expect(204);

    for (const outcome of [MISS, HIT]) {
      for (const id of [1, 2]) await guest.get(`/articles/${id}`).expect(...outcome);
      await ada
        .get('/bookmarks')
        .expect(...outcome)
        .expect([{ id: 1, title: 'First' }]);
      await grace
        .get('/bookmarks')
        .expect(...outcome)
        .expect([]);
    }
    await ada.get('/articles/1').expect(...HIT);
    await guest.get('/bookmarks').expect(401);

    await ada.put('/articles/1').send({ title: 'New' }).expect(204);
    await guest.get('/articles/1').expect({ id: 1, title: 'New' });
    await ada.get('/bookmarks').expect([{ id: 1, title: 'New' }]);
    await guest.get('/articles/2').expect(...HIT);

    await grace.put('/bookmarks/2').expect(204);
    await grace.get('/bookmarks').expect([{ id: 2, title: 'Second' }]);
    await ada.get('/bookmarks').expect(...HIT);
    expect(server.output()).not.to.include('KEEPFRESH_');
  });
});
