// Compiled against the installed package, with both kinds of decorator.
import { Cluster, Redis } from 'ioredis';
import {
  Cacheable,
  cachedRepository,
  CacheEvict,
  CachePut,
  createCache,
  createCacheManager,
  type CrudOptions,
  crudRoutes,
  defineController,
} from 'keepfresh';
import { koaCache } from 'keepfresh/koa';
import { redisStore } from 'keepfresh/redis';
import { createClient, createCluster } from 'redis';

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function same<A, B>(proof: Equal<A, B>): void;

const find = cache.wrap(async (id: number, deep?: boolean) => ({ id, deep }), {
  key: ({ args }) => args[0].toFixed(),
  unless: ({ result }) => result.id < 0,
});
same<Parameters<typeof find>, [id: number, deep?: boolean]>(true);
same<ReturnType<typeof find>, Promise<{ id: number; deep: boolean | undefined }>>(true);
same<Parameters<typeof find.evict>, Parameters<typeof find>>(true);
// @ts-expect-error The argument keeps its type.
find('7');
// @ts-expect-error A synchronous function is refused.
cache.wrap((id: number) => id);

export class Persons {
  @Cacheable(cache) async find(id: number) {
    return repository.findById(id);
  }

  @CachePut(createCache<Person>(), { key: '{result.id}' }) @CacheEvict([cache], { all: true }) static async save() {
    return person;
  }

  // @ts-expect-error A synchronous method is refused.
  @Cacheable(cache) count() {
    return 1;
  }

  // @ts-expect-error So is a field.
  @Cacheable(cache) size = 1;
}
same<Persons['find'], (id: number) => Promise<Person | null>>(true);

const persons = createCache<Person>();
same<Awaited<ReturnType<typeof persons.get>>, Person | undefined>(true);
// @ts-expect-error A cache has one type of value.
persons.put(1, 'text');
// @ts-expect-error An object is no key.
persons.get({ id: 1 });
export const cached = cachedRepository(repository, persons);
same<ReturnType<typeof cached.findAll>, Promise<Person[]>>(true);

defineController({
  'GET /shops/:shop/items/:id': {
    handle: ({ params }) => [params, same<typeof params, { readonly shop: string; readonly id: string }>(true)],
  },
  // @ts-expect-error The route has no such parameter.
  'GET /items': { handle: ({ params }) => params.id },
});

manager.on('hit', ({ stale }) => stale satisfies boolean);
// @ts-expect-error There is no such event.
manager.on('hits', () => undefined);
// @ts-expect-error There is no such option.
routes.cacheable({ tll: 1 });

app.put('/:id', routes.evict({ condition: ({ request }) => request.secure }), (req) =>
  same<typeof req.params.id, string>(req.body.proof),
);
router.get('/', koaCache(persons).cacheable({ key: ({ request }) => request.hostname }));
for (const client of [new Redis(), new Cluster([]), createClient(), createCluster({ rootNodes: [] })])
  redisStore({ client });

declare class ObjectId {
  constructor(hex: string);
  toHexString(): string;
}
declare class Money {
  private cents: number;
}
createCacheManager({
  classes: {
    Money,
    ObjectId: { type: ObjectId, encode: (id) => id.toHexString(), decode: (hex) => new ObjectId(hex) },
  },
  version: process.env.RELEASE,
});
// @ts-expect-error `decode` must give an instance.
createCache({ classes: { ObjectId: { type: ObjectId, encode: String, decode: String } } });
persons.evictTags([new Date(), ['owner', new ObjectId('a'), new Money()]]);
// @ts-expect-error A key must be known at once.
routes.cacheable({ key: async () => 'key' });

crudRoutes('/persons', repository, { parseId: Number, parse: () => ({ name: '', city: '', version: 1 }) });
// @ts-expect-error The repository takes a number.
crudRoutes('/persons', repository, { parseId: (text) => text });
// What `parse` returns is not checked against the repository, which may fill in the rest.
crudRoutes('/persons', repository, { parse: (body) => body });
crudRoutes('/persons', repository, { parse: async (body) => body as Partial<Person> });
declare const plainOptions: CrudOptions;
declare const typedOptions: CrudOptions<Person>;
declare const fullOptions: CrudOptions<Person, number, 'id'>;
crudRoutes('/persons', repository, plainOptions);
crudRoutes<'/persons', Person, number, Person>('/persons', repository, typedOptions);
crudRoutes<'/persons', Person, number, Person, 'id'>('/persons', repository, fullOptions);
declare const documents: import('keepfresh').Repository<{ _id: ObjectId; name: string }, ObjectId>;
crudRoutes('/persons', documents, { id: '_id', parseId: (text) => new ObjectId(text), parse: () => ({ name: '' }) });
