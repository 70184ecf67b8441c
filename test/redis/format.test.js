// format-1.json is what version 1 leaves in Redis. It is never regenerated: every later release must still read it.
import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { shared, storeOn } from '../support/redis.js';
import { newPrefix } from './instances.js';

const STORED = JSON.parse(readFileSync(new URL('format-1.json', import.meta.url), 'utf8'));

async function restore(admin, prefix) {
  const run = /run_id:(\w+)/.exec(await admin.info('server'))[1];
  for (const [key, { hash, sorted }] of Object.entries(STORED)) {
    for (const [field, value] of Object.entries(hash ?? {})) {
      await admin.hset(
        prefix + key,
        field,
        field === 'run' ? run : Buffer.from(value, field[0] === 'd' ? 'base64' : 'utf8'),
      );
    }
    for (const [member, score] of Object.entries(sorted ?? {})) await admin.zadd(prefix + key, score, member);
  }
}

forEachSetUp(
  'format version 1',
  (makeApp) => {
    it('opens whole: values, responses, variants, puts, tags and evictions', async () => {
      const prefix = newPrefix();
      await restore(shared.clients.ioredis, prefix);
      const t = makeApp({ store: storeOn(shared.clients.ioredis, { prefix }), ttl: Infinity });
      t.router.get(
        '/:id',
        t.cacheable({ key: '{params.id}', tags: ['t'] }),
        t.handler(() => 'loaded'),
      );
      const api = await t.start();

      expect(await t.cache.get('value')).to.deep.equal({
        at: new Date(1),
        bytes: Buffer.from('é'),
        map: new Map([[1n, new Set([null])]]),
      });
      expect(await t.cache.has('evicted')).to.equal(false);
      await api
        .get('/large')
        .expect(expectHit)
        .expect('Content-Encoding', 'gzip')
        .expect('X-Own', 'a')
        .expect('x'.repeat(1100));
      await api.get('/varied').set('X-Lang', 'fr').expect(expectHit).expect('fr');
      await api.get('/put').expect(expectHit).expect({ id: 'put' });
      await t.cache.evictTags(['t']);
      await api.get('/large').expect(expectMiss);
    });
  },
  ({ store, early }) => store === 'Redis with a memory tier' && !early,
);
