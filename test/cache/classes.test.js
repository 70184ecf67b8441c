import { ObjectId } from 'bson';
import { expect } from 'chai';
import { cachedRepository, createCache, createCacheManager, memoryStore } from 'keepfresh';
import { expectHit, expectMiss } from 'keepfresh/testing';
import { DateTime } from 'luxon';
import { importReleased } from '../../scripts/released.js';
import { forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { rejection } from '../support/order.js';
import { runScript } from '../support/script.js';
import { itInAll } from '../support/selection.js';
import { forEachStore, testCache } from '../support/stores.js';

class Person {
  constructor(name) {
    this.name = name;
    Object.defineProperty(this, 'password', { value: 'secret', writable: true });
  }

  greet() {
    return `Hello, ${this.name}`;
  }
}

class Money {
  #cents;

  constructor(cents) {
    this.#cents = cents;
  }

  get cents() {
    return this.#cents;
  }
}

const classes = {
  Person,
  Money: { type: Money, encode: ({ cents }) => ({ cents }), decode: ({ cents }) => new Money(cents) },
  ObjectId: { type: ObjectId, encode: (id) => id.toHexString(), decode: (hex) => new ObjectId(hex) },
  DateTime: {
    type: DateTime,
    encode: (time) => time.toISO(),
    decode: (text) => DateTime.fromISO(text, { setZone: true }),
  },
};
const HEX = 'ab'.repeat(12);

forEachStore('classes', (makeCache, makeStore) => {
  it('stand at any depth, with cycles and shared instances, and are copied', async () => {
    const { cache } = makeCache({ classes });
    const [person, price] = [new Person('A'), new Money(5n)];
    Object.assign(person, { self: person, id: new ObjectId(HEX), prices: new Map([[price, new Set([price])]]) });
    const value = { list: [person], since: DateTime.fromISO('2030-01-01T10:00+02:00', { setZone: true }) };
    await cache.put('k', value);
    person.name = (await cache.get('k')).list[0].name = 'Edited';
    const {
      list: [copy],
      since,
    } = await cache.get('k');
    const [[key, prices]] = copy.prices;
    expect([copy.greet(), copy.self === copy, copy.id.equals(HEX), key.cents, prices.has(key)]).to.deep.equal([
      'Hello, A',
      true,
      true,
      5n,
      true,
    ]);
    expect([copy.password, Object.keys(copy).includes('password'), since.equals(value.since)]).to.deep.equal([
      'secret',
      false,
      true,
    ]);
  });

  it('are each named once when they are not given, with the option', async () => {
    const t = makeCache({ classes: { Person } });
    class Admin extends Person {}
    for (const value of [[new Admin('A'), { at: DateTime.now() }], new Admin('B'), new Money(1)])
      await t.cache.put('k', value);
    expect(t.errors.splice(0).map(({ message }) => message.match(/classes: \{ \w+ \}/)[0])).to.deep.equal(
      ['Admin', 'DateTime', 'Money'].map((name) => `classes: { ${name} }`),
    );
    expect(await t.cache.has('k')).to.equal(false);
  });

  it('make a miss where a name is unknown, or is now stored in another way', async () => {
    const store = makeStore();
    const encoded = { Person: { type: Person, encode: ({ name }) => name, decode: (name) => new Person(name) } };
    await makeCache({ store, classes }).cache.put('k', new Person('A'));
    for (const other of [undefined, encoded])
      expect(await makeCache({ store, classes: other }).cache.get('k')).to.equal(undefined);
    expect(await makeCache({ store, classes }).cache.get('k')).to.be.instanceOf(Person);
  });

  it('never come back as their base class, and survive a failing encode or decode', async () => {
    const t = makeCache({
      classes: { ...classes, Broken: { type: URL, encode: String, decode: () => JSON.parse('{') } },
    });
    class Tax extends Money {}
    for (const value of [new Tax(1), new URL('http://a.test')]) {
      for (let count = 0; count < 2; count++) expect(await t.cache.getOrLoad('k', () => value)).to.equal(value);
    }
    expect([...new Set(t.takeErrors())]).to.deep.equal(['KEEPFRESH_UNCOPYABLE', 'KEEPFRESH_CALLBACK_FAILED']);
  });

  const KEYS = {
    'an ObjectId': (n) => new ObjectId(String(n).repeat(24)),
    'a Date': (n) => new Date(n),
    'a Luxon date': (n) => DateTime.fromMillis(n).toUTC(),
    'an instance with an encoded object': (n) => new Money(n),
  };
  for (const [kind, make] of Object.entries(KEYS)) {
    it(`let ${kind} be a key, a tag, an argument and an id`, async () => {
      const { cache, manager } = makeCache({ classes });
      let loads = 0;
      const byTemplate = cache.wrap(async () => ++loads, { key: '{args.0}', tags: ['of:{args.0}'] });
      const byArguments = cache.wrap(async function byArguments() {
        return ++loads;
      });
      const read = async () => [
        await byTemplate(make(1)),
        await byTemplate(make(2)),
        await byArguments({ a: make(1) }),
        await byArguments({ a: make(2) }),
      ];
      expect([await read(), await read()]).to.deep.equal([
        [1, 2, 3, 4],
        [1, 2, 3, 4],
      ]);
      await cache.evict(make(1));
      expect(await read()).to.deep.equal([5, 2, 3, 4]);
      await cache.evictTags([['of', make(2)]]);
      expect(await read()).to.deep.equal([5, 6, 3, 4]);

      let row = { id: make(1), name: 'Old' };
      const source = { findById: () => (loads++, row), save: (record) => (row = record) };
      const records = cachedRepository(source, manager.cache('records'), { writes: 'behind' });
      await records.save({ id: make(1), name: 'New' });
      await records.flush();
      expect([
        (await records.findById(make(1))).name,
        (await records.findByIds([make(1)])).length,
        loads,
      ]).to.deep.equal(['New', 1, 7]);
    });
  }
});

forEachSetUp(
  'classes on routes',
  (makeApp) => {
    it("let an ObjectId be a scope, and keep: 'result' hold instances", async () => {
      const t = makeApp({ classes });
      const auth = t.before(({ req, signIn }) => signIn({ _id: new ObjectId(req.headers.authorization) }));
      t.get('/me', auth, t.cacheable({ key: 'me', scope: '{user._id}', keep: 'result' }), ({ user }) => ({
        ...user,
        person: new Person('A'),
      }));
      const api = await t.start();
      for (const outcome of [expectMiss, expectHit]) {
        for (const _id of [HEX, 'cd'.repeat(12)])
          await api
            .get('/me')
            .set('Authorization', _id)
            .expect(outcome)
            .expect({ _id, person: { name: 'A' } });
      }
    });
  },
  ({ early }) => !early,
);

describe('the option classes', () => {
  for (const [given, message] of [
    [[Person], /classes of createCache\(\) is a list/],
    [{ Money }, /"Money" in classes .* has private fields .* Give \{ type: Money, encode, decode \}/],
    [{ List: class extends Array {} }, /built-in base/],
    [{ Person: undefined }, /Give a class, or \{ type, encode, decode \}/],
    [{ Money: { type: Money, encode: String } }, /Give a class, or/],
  ]) {
    it(`is refused with ${message}`, () => void expect(() => createCache({ classes: given })).to.throw(message));
  }

  it("of a cache adds to its manager's, and may be repeated", async () => {
    const manager = createCacheManager({ classes: { Person } });
    const open = () => manager.cache('a', { classes: { Money: { ...classes.Money } } });
    await open().put('k', [new Person('A'), new Money(1)]);
    expect((await open().get('k')).map(({ constructor }) => constructor)).to.deep.equal([Person, Money]);
  });

  it('makes no other object a key', async () => {
    const { cache } = testCache({ classes: { Person } });
    for (const key of [new Person('A'), new Money(1), DateTime.now(), new Date(NaN), { toString: () => 'a' }]) {
      expect((await rejection(cache.get(key))).code).to.equal('KEEPFRESH_BAD_KEY');
    }
  });

  it('gives a process warning for each class that it lacks', async () => {
    const { stderr } = await runScript(`
      import { createCache } from 'keepfresh';
      const cache = createCache();
      for (const value of [new (class A {})(), new (class B {})()]) await cache.put('k', value);`);
    expect(stderr.match(/instance of \w/g)).to.deep.equal(['instance of A', 'instance of B']);
  });

  itInAll('stores what version 0.1 takes for a miss', async function () {
    this.timeout(120_000);
    const store = memoryStore();
    const released = (await importReleased('0.1')).createCache({ store, name: 'test' });
    afterTest(() => released.manager.close());
    const { cache } = testCache({ store, classes, clock: undefined });
    await cache.putMany(
      new Map([
        ['plain', { a: 1 }],
        ['instance', { a: new Person('A') }],
      ]),
    );
    expect([await released.get('plain'), await released.get('instance')]).to.deep.equal([{ a: 1 }, undefined]);
  });
});
