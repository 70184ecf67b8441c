import { deepEqual, equal, ok } from 'node:assert/strict';
import type { Change } from '../stores/contract.js';
import { MINUTE, type StoreProbe } from './store-probe.js';

type Rule = (cache: StoreProbe, other: StoreProbe) => Promise<void>;

/** Each way in which a change can meet the key `a` with the tag `t`. */
const writes = (cache: StoreProbe): Partial<Change>[] => [
  { keys: ['a'] },
  { tags: ['t'] },
  { clear: true },
  { puts: [cache.put('a', 'put')] },
];

export const STORE_RULES: Readonly<Record<string, Rule>> = {
  async 'gives an entry back as it was stored'(cache) {
    const ticket = await cache.ticket();
    const value = { date: new Date(5), bytes: Buffer.from([0, 255]), map: new Map([[1n, new Set(['é'])]]), none: null };
    const entry = cache.entry(value, { tags: ['a', 'b'], since: ticket.position, freshUntil: cache.clock.now() + 5 });
    equal(await cache.partition.set(ticket, 'a', 'v', entry, cache.clock.now()), 'stored');
    deepEqual(await cache.get('a', 'v'), entry);
    equal(await cache.get('a'), undefined);
  },

  async 'keeps apart names that differ in any character'(cache) {
    const names = [
      '',
      '*',
      '[a]',
      '{a}',
      '{',
      'a',
      'A',
      'a b',
      'a\n',
      '\0',
      '\\u0000',
      '"',
      '\ud800',
      '\ud801',
      '\ufffd',
      '__proto__',
    ];
    for (const name of names) await cache.set(name, name, { tags: [name] });
    for (const variant of names) await cache.set('one key', variant, { variant });
    for (const [index, name] of names.entries()) {
      equal((await cache.get('one key', name))?.value, name);
      deepEqual(
        await cache.values(...names),
        names.map((each, at) => (at < index ? undefined : each)),
      );
      await cache.commit(index % 2 === 0 ? { tags: [name] } : { keys: [name] });
    }
  },

  async 'keeps caches apart'(cache, other) {
    await other.set('a', 'other', { tags: ['t'] });
    equal(await cache.get('a'), undefined);
    for (const write of writes(cache)) await cache.commit(write);
    deepEqual(await other.values('a'), ['other']);
  },

  async 'expires an entry at its time, and never one without a time'(cache) {
    await cache.set('a', 1, { freshUntil: cache.clock.now() + MINUTE });
    await cache.set('b', 2, { expiresAt: Infinity });
    cache.clock.advance(10 * MINUTE - 1);
    deepEqual(await cache.values('a', 'b'), [1, 2]);
    cache.clock.advance(1);
    deepEqual(await cache.values('a', 'b'), [undefined, 2]);
    cache.clock.advance('20 years');
    deepEqual(await cache.values('b'), [2]);
  },

  async 'expires an idle entry, and does not count a peek as a read'(cache) {
    for (const key of ['read', 'peeked']) await cache.set(key, key, { tti: 2 * MINUTE });
    cache.clock.advance(MINUTE);
    ok((await cache.get('read')) && (await cache.get('peeked', '', true)));
    cache.clock.advance(MINUTE);
    deepEqual(await cache.values('read', 'peeked'), ['read', undefined]);
  },

  async 'replaces an entry and its tags, also by one that has expired'(cache) {
    await cache.set('a', 1, { tags: ['old'] });
    await cache.set('a', 2, { tags: ['new'] });
    await cache.commit({ tags: ['old'] });
    deepEqual(await cache.values('a'), [2]);
    await cache.set('a', 3, { expiresAt: cache.clock.now() });
    deepEqual(await cache.values('a'), [undefined]);
  },

  async 'evicts all variants of a key, and counts the keys that held any'(cache) {
    for (const variant of ['', 'x', 'y']) await cache.set('a', 1, { variant });
    await cache.set('expired', 1, { expiresAt: cache.clock.now() + MINUTE });
    await cache.set('dead', 1, { tags: ['t'] });
    await cache.commit({ tags: ['t'] });
    cache.clock.advance(MINUTE);
    equal((await cache.commit({ keys: ['a', 'expired', 'dead', 'absent'] })).removed, 1);
    for (const variant of ['', 'x', 'y']) equal(await cache.get('a', variant), undefined);
  },

  async 'evicts by tag and clears, and stores again afterwards'(cache) {
    await Promise.all([cache.set('a', 1, { tags: ['t', 'u'] }), cache.set('b', 2, { tags: ['u'] }), cache.set('c', 3)]);
    await cache.commit({ tags: ['t'] });
    deepEqual(await cache.values('a', 'b', 'c'), [undefined, 2, 3]);
    await cache.commit({ clear: true });
    await cache.set('a', 4, { tags: ['t'] });
    deepEqual(await cache.values('a', 'b', 'c'), [4, undefined, undefined]);
  },

  async 'refuses a load that a write has overtaken'(cache) {
    for (const write of writes(cache)) {
      const ticket = await cache.ticket();
      await cache.commit(write);
      await cache.ticket();
      ok(cache.partition.overtaken(ticket, 'a', ['t']));
      equal(await cache.set('a', 'old', { ticket, tags: ['t'] }), 'overtaken');
      ok((await cache.get('a'))?.value !== 'old');
    }
  },

  async 'stores a load that writes to other names have passed'(cache) {
    const ticket = await cache.ticket();
    await cache.commit({ keys: ['t'], tags: ['a'], puts: [cache.put('b', 1)] });
    await cache.ticket();
    deepEqual(
      [cache.partition.overtaken(ticket, 'a', ['t']), cache.partition.overtaken(ticket, 'a', undefined)],
      [false, true],
    );
    equal(await cache.set('a', 1, { ticket, tags: ['t'] }), 'stored');
  },

  async 'refuses an overtaken load however many writes came after'(cache) {
    const ticket = await cache.ticket();
    await cache.commit({ keys: ['a'], tags: ['t'] });
    for (let round = 0; round < 12; round++) {
      const names = Array.from({ length: 1000 }, (_, index) => `${round}.${index}`);
      await cache.commit({ keys: names, tags: names });
    }
    equal(await cache.set('a', 1, { ticket }), 'overtaken');
    equal(await cache.set('b', 1, { ticket, tags: ['t'] }), 'overtaken');
    equal(await cache.set('a', 1, { tags: ['t'] }), 'stored');
  },

  async 'puts in place of all variants, after the evictions of the same change'(cache) {
    await cache.set('a', 'old', { variant: 'x' });
    const ticket = await cache.ticket();
    const puts = [cache.put('a', 'new', { tags: ['t'] })];
    equal((await cache.commit({ ticket, keys: ['a'], tags: ['t'], clear: true, puts })).stored, 1);
    deepEqual([await cache.get('a', 'x'), ...(await cache.values('a'))], [undefined, 'new']);
  },

  async 'evicts for a put that a write has overtaken'(cache) {
    for (const write of writes(cache)) {
      const ticket = await cache.ticket();
      await cache.commit(write);
      await cache.set('a', 'loaded');
      equal((await cache.commit({ ticket, puts: [cache.put('a', 'late', { tags: ['t'] })] })).stored, 0);
      equal(await cache.get('a'), undefined);
    }
  },

  async 'applies changes without a ticket in the order of their calls'(cache) {
    const changes = [{ puts: [cache.put('a', 1)] }, { puts: [cache.put('a', 2), cache.put('b', 2)] }, { keys: ['b'] }];
    await Promise.all(changes.map((change) => cache.commit(change)));
    deepEqual(await cache.values('a', 'b'), [2, undefined]);
  },

  async 'lets a put take on a tag only if no other write evicted it meanwhile'(cache) {
    const adopt = async (key: string): Promise<string> =>
      cache.set(key, 1, { since: (await cache.get(key))!.since, tags: ['t'] });
    await cache.commit({
      ticket: await cache.ticket(),
      tags: ['t'],
      puts: [cache.put('own', 1), { ...cache.put('early', 1), early: true }],
    });
    deepEqual([await adopt('own'), await adopt('early')], ['stored', 'overtaken']);
    const ticket = await cache.ticket();
    await cache.commit({ tags: ['t'] });
    await cache.commit({ ticket, puts: [cache.put('contested', 1)] });
    equal(await adopt('contested'), 'overtaken');
  },

  async 'commits with an expectation only if it holds'(cache) {
    const attempt = async (id: number | undefined, ticket = cache.ticket()): Promise<boolean> =>
      (await cache.commit({ ticket: await ticket, expect: { key: 'a', id }, puts: [cache.put('a', id, { id: 7 })] }))
        .applied;
    const before = cache.ticket();
    await before;
    deepEqual([await attempt(7), await attempt(undefined), await attempt(undefined)], [false, true, false]);
    deepEqual([await attempt(7, before), await attempt(7)], [false, true]);
  },

  async 'amends only the entry that is still there'(cache) {
    const amend = async (id: number, value: string): Promise<void> =>
      cache.partition.amend('a', '', cache.entry(value, { id }), cache.clock.now());
    await cache.set('a', 'first', { id: 7, tags: ['t'] });
    await amend(7, 'amended');
    await amend(8, 'foreign');
    deepEqual(await cache.values('a'), ['amended']);
    await cache.commit({ tags: ['t'] });
    await amend(7, 'back');
    deepEqual(await cache.values('a'), [undefined]);
  },

  async 'lists live keys in pages, and searches names and tags'(cache) {
    const keys = Array.from({ length: 150 }, (_, index) => `key ${index + 100}`);
    await Promise.all(keys.map((key) => cache.set(key, 1, { tags: key === 'key 100' ? ['a 24*'] : [] })));
    await cache.set('dead', 1, { tags: ['t'] });
    await cache.commit({ tags: ['t'] });
    deepEqual(await cache.keys('', 20), keys);
    deepEqual(await cache.keys(' 24'), ['key 100', ...keys.slice(140)]);
    deepEqual(await cache.keys('*'), ['key 100']);
  },
};
