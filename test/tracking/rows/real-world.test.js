import { expect } from 'chai';
import { watchPostgres } from 'keepfresh/postgres';
import pg from 'pg';
import { random } from '../../chaos/random.js';
import { describePostgres, newDatabase } from '../../support/postgres.js';
import { testCache } from '../../support/stores.js';
import { closeAfterTest } from '../databases.js';
import { APPLICATIONS, ARTICLES, MEMBERS, SCHEMA, TRIGGERS } from './real-world.js';

const [WARM_UP, REQUESTS] = [1500, 6000];

/** Lists in any order, as no query orders the rows that it includes. */
const canonical = (value) =>
  JSON.stringify(value, (_, each) => (Array.isArray(each) ? each.map(canonical).sort() : each));

function mix() {
  const next = random(3);
  /** A few articles get most of the reads. */
  const article = () => ARTICLES - Math.floor(ARTICLES * (next(1000) / 1000) ** 3);
  const member = () => 1 + next(MEMBERS);
  const reads = [
    ...Array(3).fill(() => ['article', `s${article()}`]),
    ...Array(2).fill(() => ['comments', article()]),
    ...Array(2).fill(() => ['list', Math.floor(4 * (next(100) / 100) ** 2)]),
    () => ['profile', `m${member()}`],
    () => ['tags'],
  ];
  let favorites = 0;
  const writes = [
    ...Array(4).fill(() => ['comment', { body: 'More', article_id: article(), author_id: member() }]),
    ...Array(3).fill(() => [
      'favorite',
      { article_id: ARTICLES - (favorites++ % 7), member_id: 1 + (favorites % MEMBERS) },
    ]),
    (count) => ['editArticle', article(), `Title ${count}`],
    (count) => ['editBio', member(), `Bio ${count}`],
    (count) => ['publish', { slug: `new${count}`, title: 'Title', body: 'Text', author_id: member() }],
  ];
  return { read: () => reads[next(reads.length)](), write: (count) => writes[(count / 100) % writes.length](count) };
}

describePostgres('a RealWorld-like application at 1% writes', function () {
  this.timeout(120_000);
  for (const [name, open] of Object.entries(APPLICATIONS)) {
    for (const triggers of ['', TRIGGERS]) {
      it(`has 90% hits and no outdated read through ${name}${triggers && ', with updated_at triggers'}`, async () => {
        const { cache, manager } = testCache({ track: true });
        closeAfterTest(watchPostgres(manager, pg));
        const [app, { read, write }] = [await open((await newDatabase(`${SCHEMA}; ${triggers}`)).url), mix()];
        let [reads, loads] = [0, 0];
        for (let count = -WARM_UP; count < REQUESTS; count++) {
          if (count === 0) [reads, loads] = [0, 0];
          const isWrite = count >= 0 && count % 100 === 0;
          const [operation, ...args] = isWrite ? write(count) : read();
          const run = async () => canonical(await app[operation](...args));
          if (isWrite) await run();
          else {
            const got = await cache.getOrLoad([operation, ...args], () => (loads++, run()));
            if (++reads % 25 === 0) expect(got, `${operation} ${args}`).to.equal(await run());
          }
        }
        expect(1 - loads / reads).to.be.at.least(0.9);
      });
    }
  }
});
