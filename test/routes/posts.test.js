import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { bypass, forEachSetUp } from '../support/apps.js';

forEachSetUp(
  'a cached POST',
  (makeApp) => {
    async function start(key) {
      const t = makeApp();
      const keys = [];
      t.manager.on('miss', (event) => keys.push(event.key));
      t.router.post(
        '/search',
        t.cacheable({ methods: ['POST'], key, tags: [key] }),
        t.handler(({ body }) => ({ body })),
      );
      const api = await t.start();
      return { keys, post: (body) => api.post('/search').type('json').send(body), api };
    }

    it('is keyed by its whole body, in any order of properties', async () => {
      const { post, keys } = await start('search:{body}');
      const bodies = [
        { a: 1, b: [1, 2] },
        { a: '1', b: [1, 2] },
        { a: 1, b: [2, 1] },
        { a: null },
        {},
        [],
        { text: 'secret'.repeat(5000) },
      ];
      for (const outcome of [expectMiss, expectHit])
        for (const body of bodies) await post(body).expect(outcome).expect({ body });
      await post('{ "b": [1, 2], "a": 1.0 }').expect(expectHit).expect({ body: bodies[0] });
      await post('{"a":1e999}').expect(expectMiss);
      expect(keys.join()).not.to.include('secret');
    });

    it('takes no text for the object whose digest it spells', async () => {
      const { post, keys } = await start('{body.filter}');
      await post({ filter: { a: 1 } }).expect(expectMiss);
      for (const filter of [keys[0], keys[0].slice(2)]) await post({ filter }).expect(expectMiss);
    });

    it('bypasses with a body that no parser has read', async () => {
      const { api } = await start('search:{body=none}');
      await api
        .post('/search')
        .type('text')
        .send('a')
        .expect(...bypass('body'));
      await api
        .post('/search')
        .attach('file', Buffer.from('a'), 'a.txt')
        .expect(...bypass('body'));
    });
  },
  ({ early }) => !early,
);
