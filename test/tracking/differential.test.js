import { expect } from 'chai';
import { random } from '../chaos/random.js';
import { newPrefix } from '../redis/instances.js';
import { times } from '../support/order.js';
import { itRedis, shared, storeOn } from '../support/redis.js';
import { startInstance } from './blog-instance.js';
import { WATCHERS } from './watchers.js';

const SEED = Number(process.env.SEED ?? 1);
const ROUNDS = Number(process.env.ROUNDS ?? 30);

function randomBlog(seed) {
  const next = random(seed);
  const pick = (choices) => choices[next(choices.length)]();
  const [post, author, text] = [() => 1 + next(6), () => 1 + next(2), () => `text ${next(1e6)}`];
  const read = () =>
    pick([
      () => ['titleOf', post()],
      () => ['authorOf', post()],
      () => ['nameOf', author()],
      () => ['titlesBy', author()],
      () => ['countBy', author()],
      () => ['latestTitles', next(2)],
    ]);
  const ofPost = () =>
    pick([
      () => ['addPost', post(), author(), text()],
      () => ['addPost', post(), author(), text()],
      () => ['retitle', post(), text()],
      () => ['retitleAllBy', author(), text()],
      () => ['movePost', post(), author()],
      () => ['removePost', post()],
    ]);
  const ofAuthor = () => ['rename', author(), text()];
  const write = () =>
    pick([() => [[ofPost()]], () => [[ofPost()]], () => [[ofAuthor()]], () => [[ofAuthor(), ofPost()], next(3) === 0]]);
  return { next, read, write };
}

for (const { name, describe: describeWatcher, create } of WATCHERS) {
  describeWatcher(`concurrent readers and writers on ${name}`, function () {
    this.timeout(ROUNDS * 2000);

    /**
     * Each round runs reads and writes at once. The twin has no cache and no watcher: once the writes of a round have their
     * responses, each read must be the twin's, whatever was stored while they ran.
     */
    async function wrongReads(optionsOfEach) {
      const [open, blog, instances, wrong] = [await create(), randomBlog(SEED), [], []];
      for (const [index, options] of optionsOfEach.entries())
        instances.push(await startInstance(await open(index), options, index === 0 ? 'Express 5' : 'Koa 3'));
      const twin = await open(instances.length);
      const any = () => instances[blog.next(instances.length)];
      let [hits, changes] = [0, 0];
      for (let round = 0; round < ROUNDS; round++) {
        const reads = times(8, blog.read);
        const [early, writes, late] = [
          reads.slice(0, 4).map((read) => any().read(read)),
          times(1 + blog.next(2), () => any().write(...blog.write())),
          reads.slice(4).map((read) => any().read(read)),
        ];
        await Promise.all([...early, ...writes, ...late]);
        changes += (await Promise.all(writes)).filter(({ hasFailed }) => !hasFailed).length;
        const check = async (read) => {
          const [{ result, isHit }, expected] = await Promise.all([any().read(read), twin[read[0]](read[1])]);
          hits += isHit;
          if (JSON.stringify(result) !== JSON.stringify(expected)) wrong.push({ round, read, result, expected });
        };
        await Promise.all([...reads, ...times(4, blog.read)].map(check));
      }
      expect(hits, 'hits').to.be.above(ROUNDS * 2);
      expect(changes, 'writes that succeeded').to.be.above(ROUNDS / 2);
      return wrong;
    }

    it('gives no wrong read in memory', async () => {
      expect(await wrongReads([{}])).to.deep.equal([]);
    });

    itRedis('gives no wrong read on two instances with Redis', async () => {
      const prefix = newPrefix();
      const instances = Object.values(shared.clients).map((client) => ({ store: storeOn(client, { prefix }) }));
      expect(await wrongReads(instances)).to.deep.equal([]);
    });

    // This shows that the test can fail, and that no watcher sees the other instance's queries.
    it('gives wrong reads on two instances that share no store', async () => {
      expect(await wrongReads([{}, {}])).not.to.have.length(0);
    });
  });
}
