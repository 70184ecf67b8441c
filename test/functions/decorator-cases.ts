// Compiled once for each kind of decorator, and so handed all that it needs.
export function declare({ Cacheable, CachePut, CacheEvict, expect, makeCache, gate, rejection }) {
  it('caches recursion: Fibonacci at index 5 takes 6 executions', async () => {
    const { cache } = makeCache();
    let runs = 0;
    class Numbers {
      @Cacheable(cache) async fibonacci(index) {
        runs++;
        return index < 2 ? 1 : (await this.fibonacci(index - 1)) + (await this.fibonacci(index - 2));
      }
    }
    expect([await new Numbers().fibonacci(5), runs]).to.deep.equal([8, 6]);
  });

  it('evicts from a sibling method and from a timer', async () => {
    const { cache } = makeCache();
    class Counter {
      #runs = 0;
      @Cacheable(cache, { tags: ['all'] }) async read() {
        return ++this.#runs;
      }
      @CacheEvict(cache, { tags: ['all'] }) async reset() {}
      sibling() {
        return this.reset();
      }
    }
    const counter = new Counter();
    expect([await counter.read(), await counter.read()]).to.deep.equal([1, 1]);
    await counter.sibling();
    expect(await counter.read()).to.equal(2);
    await new Promise((resolve) => setTimeout(() => resolve(counter.reset())));
    expect(await counter.read()).to.equal(3);
  });

  it('gives each method, class and list of arguments its own entry', async () => {
    const { cache } = makeCache();
    let runs = 0;
    class Books {
      @Cacheable(cache) async find(..._args) {
        return ++runs;
      }
      @Cacheable(cache) async other(_id) {
        return ++runs;
      }
      @Cacheable(cache) static async find(_id) {
        return ++runs;
      }
    }
    class Films extends Books {
      @Cacheable(cache) async other(id) {
        return (await super.other(id)) && ++runs;
      }
    }
    const books = new Books();
    const calls = [[], [1], ['1'], ['isbn', 109, 434], ['isbn', 110, 403]].map((args) => () => books.find(...args));
    calls.push(
      () => books.other(1),
      () => Books.find(1),
      () => new Films().find(1),
    );
    for (let round = 0; round < 2; round++)
      for (const [index, call] of calls.entries()) expect(await call()).to.equal(index + 1);
    expect([await new Films().other(1), await new Films().other(1)]).to.deep.equal([10, 10]);
  });

  it('follows key, condition and unless, and warns of an argument that cannot be a key', async () => {
    const t = makeCache();
    let runs = 0;
    class Search {
      @Cacheable(t.cache, {
        key: '{args.0.a}:{args.0.b}',
        condition: ({ args }) => !args[0].live,
        unless: ({ result }) => result === 1,
      })
      async find(_query) {
        return ++runs;
      }
      @Cacheable(t.cache) async each(_callback) {
        return ++runs;
      }
    }
    const results = [];
    for (const extra of [{}, {}, { c: 3 }, { live: true }, {}])
      results.push(await new Search().find({ a: 1, b: 2, ...extra }));
    for (let i = 0; i < 2; i++) results.push(await new Search().each(Math.abs));
    expect(results).to.deep.equal([1, 2, 2, 3, 2, 4, 5]);
    expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_BAD_ARGUMENT']);
  });

  it('evicts before it puts, however they are stacked, and stores nothing on a throw', async () => {
    const { cache } = makeCache();
    class Persons {
      @CachePut(cache, { key: '{result.id}' }) @CacheEvict(cache, { all: true }) async one(person) {
        return person;
      }
      @CacheEvict(cache, { all: true }) @CachePut(cache, { key: '{result.id}' }) async other(person) {
        return person ?? JSON.parse('');
      }
    }
    await new Persons().one({ id: 1 });
    expect(await cache.get(1)).to.deep.equal({ id: 1 });
    await new Persons().other({ id: 2 });
    await rejection(new Persons().other(undefined));
    expect([...(await cache.getMany([1, 2]))]).to.deep.equal([[2, { id: 2 }]]);
  });

  it('evicts early before the lookup, and always calls for a put', async () => {
    const { cache } = makeCache();
    let runs = 0;
    class Odd {
      @Cacheable(cache, { key: 'a' }) @CacheEvict(cache, { key: 'a', when: 'before' }) async early() {
        return ++runs;
      }
      @Cacheable(cache, { key: 'b' }) @CachePut(cache, { key: 'c' }) async put() {
        return ++runs;
      }
    }
    const odd = new Odd();
    expect([
      await odd.early(),
      await odd.early(),
      await odd.put(),
      await odd.put(),
      await cache.get('c'),
    ]).to.deep.equal([1, 2, 3, 4, 4]);
  });

  it('puts each record under its own id, and evicts a list of ids', async () => {
    const { cache } = makeCache();
    class Persons {
      @CachePut(cache, { key: '{result.*.id}' }) async saveAll(persons) {
        return persons;
      }
      @CacheEvict(cache, { key: '{args.0.*}' }) async deleteAll(_ids) {}
    }
    await new Persons().saveAll([{ id: 1 }, { id: 2 }, { id: 3 }]);
    await new Persons().deleteAll([1, 3]);
    expect([...(await cache.getMany([1, 2, 3]))]).to.deep.equal([[2, { id: 2 }]]);
  });

  it('evicts for two puts that overlap', async () => {
    const { cache } = makeCache();
    const slow = gate();
    class Values {
      @CachePut(cache, { key: 'k' }) async save(value, wait?) {
        await wait?.();
        return value;
      }
    }
    const first = new Values().save('A', slow.pass);
    await slow.reached;
    await new Values().save('B');
    slow.open();
    expect([await first, await cache.has('k')]).to.deep.equal(['A', false]);
  });

  it('gives two subclasses of one base class their own caches', async () => {
    const { manager } = makeCache();
    class Base {
      name = '';
      @Cacheable((self) => manager.cache(self.name), { key: '{args.0}' }) async find(id) {
        return `${this.name} ${id}`;
      }
    }
    class Cats extends Base {
      name = 'cats';
    }
    class Dogs extends Base {
      name = 'dogs';
    }
    expect([await new Cats().find(1), await new Dogs().find(1)]).to.deep.equal(['cats 1', 'dogs 1']);
    expect([await manager.cache('cats').get(1), await manager.cache('dogs').get(1)]).to.deep.equal([
      'cats 1',
      'dogs 1',
    ]);
  });

  it('responds from the first hit of a list, and loads and evicts in all', async () => {
    const { manager } = makeCache();
    const caches = [manager.cache('near'), manager.cache('far')];
    const values = () => Promise.all(caches.map((cache) => cache.get('k')));
    class Levels {
      @Cacheable(caches, { key: 'k' }) async read() {
        return 'loaded';
      }
      @CacheEvict(caches, { key: 'k' }) async drop() {}
    }
    await new Levels().read();
    expect(await values()).to.deep.equal(['loaded', 'loaded']);
    await new Levels().drop();
    expect(await values()).to.deep.equal([undefined, undefined]);
    await caches[1].put('k', 'far');
    expect(await new Levels().read()).to.equal('far');
  });

  it("keeps the name and other decorators' metadata", () => {
    const { cache } = makeCache();
    const Role = (target, _name, descriptor?) => {
      const method = Object.assign(descriptor?.value ?? target, { role: 'admin' });
      Reflect.defineMetadata('path', '/find', method);
    };
    class Guarded {
      @Cacheable(cache) @Role async find(_id) {}
    }
    expect(Guarded.prototype.find).to.include({ name: 'find', length: 1, role: 'admin' });
    expect(Reflect.getMetadata('path', Guarded.prototype.find)).to.equal('/find');
  });

  it('refuses a wrong declaration where it stands', () => {
    const { cache } = makeCache();
    const decorating = (decorator) => () => {
      class Wrong {
        @decorator async method() {}
      }
      return Wrong;
    };
    expect(() => Cacheable('persons')).to.throw(/a cache from createCache/);
    expect(decorating(CacheEvict(cache, {}))).to.throw(/@CacheEvict on method names nothing to evict/);
    expect(decorating(CachePut(cache))).to.throw(/key of @CachePut on method/);
    decorating(Cacheable(cache, { key: '{args.0}' }))();
    expect(decorating(Cacheable(cache, { key: '{args.0}' }))).to.throw(/KEEPFRESH_KEY_COLLISION/);
  });
}
