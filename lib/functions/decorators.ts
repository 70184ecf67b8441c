import { type Core, coreOf } from '../cache/core/core.js';
import { Eviction, EVICTION_OPTIONS, type EvictionOptions } from '../cache/core/eviction.js';
import type { Cache, CallContext, WrapOptions } from '../cache/options/types.js';
import { KeepfreshError } from '../support/errors.js';
import { badOption, checkNames } from '../support/options.js';
import { invoke, type On } from './invoke.js';
import { type CachePutOptions, CALL_ROOTS, Putting, Reading } from './operations.js';

/** A cache of any value type. */
type SomeCache = Pick<Cache, 'name' | 'manager' | 'clear'>;

/** A cache, a list of caches, or a function of the object whose method is called. */
export type CacheSource<This = unknown> =
  SomeCache | readonly SomeCache[] | ((this: This, self: This) => SomeCache | readonly SomeCache[]);

export type CacheEvictOptions<Args extends readonly unknown[] = readonly unknown[], Result = unknown> = EvictionOptions<
  CallContext<Args, Result>
>;

type AsyncMethod = (...args: never[]) => PromiseLike<unknown>;

/**
 * Works as a standard decorator and under `experimentalDecorators`, on async methods only. The method then gives a
 * plain promise whose work has started, even if its type is a lazy one such as `PrismaPromise`.
 */
export interface CacheDecorator {
  <Method extends AsyncMethod>(method: Method, context: { readonly kind: 'method' }): Method;
  <Method extends AsyncMethod>(
    target: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): void;
}

type Operation = Reading | Putting | Eviction<CallContext>;
type Method = (this: unknown, ...args: unknown[]) => unknown;

interface Layer {
  readonly operation: Operation;
  coresOf(self: unknown): readonly Core[];
}

/** Left on a decorated method, so that the next decorator joins its operations instead of wrapping it. */
const STACKED: unique symbol = Symbol.for('keepfresh.stacked');
interface Stacked {
  readonly wrapper: Method;
  readonly original: Method;
  readonly layers: readonly Layer[];
}

/**
 * Caches the results of an async method.
 *
 * @example
 * class Persons {
 *   @Cacheable(cache, { key: '{args.0}' })
 *   async find(id: number) {
 *     return repository.findById(id);
 *   }
 * }
 */
export function Cacheable<This = unknown, Args extends readonly unknown[] = readonly unknown[], Result = unknown>(
  caches: CacheSource<This>,
  options: WrapOptions<Args, Result> = {},
): CacheDecorator {
  return decorator(caches, '@Cacheable', (place) => new Reading(options as WrapOptions, place));
}

/**
 * Always runs an async method, and stores its result under `key`.
 *
 * @example
 * class Persons {
 *   @CachePut(cache, { key: '{result.id}' })
 *   async save(person: Person) {
 *     return repository.save(person);
 *   }
 * }
 */
export function CachePut<This = unknown, Args extends readonly unknown[] = readonly unknown[], Result = unknown>(
  caches: CacheSource<This>,
  options: CachePutOptions<Args, Result>,
): CacheDecorator {
  return decorator(caches, '@CachePut', (place) => new Putting((options ?? {}) as CachePutOptions, place));
}

/**
 * Runs an async method, and evicts before its promise resolves.
 *
 * @example
 * class Persons {
 *   @CacheEvict(cache, { key: '{args.0}', tags: ['list'] })
 *   async remove(id: number) {
 *     await repository.deleteById(id);
 *   }
 * }
 */
export function CacheEvict<This = unknown, Args extends readonly unknown[] = readonly unknown[], Result = unknown>(
  caches: CacheSource<This>,
  options: CacheEvictOptions<Args, Result>,
): CacheDecorator {
  return decorator(caches, '@CacheEvict', (place) => {
    checkNames(options ?? {}, EVICTION_OPTIONS, place);
    return new Eviction((options ?? {}) as CacheEvictOptions, CALL_ROOTS, place);
  });
}

function decorator<This>(
  source: CacheSource<This>,
  title: string,
  compile: (place: string) => Operation,
): CacheDecorator {
  const fixed = typeof source === 'function' ? undefined : coresOf(source, title);
  const resolve = (self: unknown): readonly Core[] =>
    fixed ?? coresOf((source as (self: unknown) => SomeCache).call(self, self), title);

  function decorate(method: unknown, name: string): Method {
    if (typeof method !== 'function') {
      throw new KeepfreshError(
        'KEEPFRESH_BAD_OPTION',
        `${title} is on ${name}, which is not a method. Put it on an async method.`,
      );
    }
    const known = (method as { [STACKED]?: Stacked })[STACKED];
    const { original, layers } = known?.wrapper === method ? known : { original: method as Method, layers: [] };
    const operation = compile(`${title} on ${name}`);
    // The class has no name yet, so a default key is declared on the first call and only a template now.
    if (operation instanceof Reading && operation.hasKey)
      for (const core of fixed ?? []) operation.declare(core, original, name);
    const wrapper = stackedMethod(original, name, [{ operation, coresOf: resolve }, ...layers]);
    copyMetadata(method, wrapper);
    return wrapper;
  }

  return ((
    target: unknown,
    context: string | symbol | { kind: string; name: unknown },
    descriptor?: PropertyDescriptor,
  ) => {
    if (typeof context === 'object')
      return decorate(context.kind === 'method' ? target : undefined, String(context.name));
    const method = decorate(descriptor?.value, String(context));
    descriptor!.value = method;
    return descriptor;
  }) as CacheDecorator;
}

function coresOf(caches: SomeCache | readonly SomeCache[], title: string): Core[] {
  const list = (Array.isArray(caches) ? caches : [caches]) as Cache[];
  if (list.length === 0) throw badOption(`the first argument of ${title}`, caches, 'at least one cache');
  return [...new Set(list.map((cache) => coreOf(cache, title)))];
}

function stackedMethod(original: Method, methodName: string, layers: readonly Layer[]): Method {
  function on<Kind extends Operation>(kind: abstract new (...args: never[]) => Kind, self: unknown): On<Kind>[] {
    return layers.flatMap(({ operation, coresOf }) =>
      operation instanceof kind ? coresOf(self).map((core) => ({ core, operation })) : [],
    );
  }

  async function wrapper(this: unknown, ...args: unknown[]): Promise<unknown> {
    const name = qualifiedName(this, methodName, wrapper);
    const reads = on(Reading, this);
    for (const { core, operation } of reads) operation.declare(core, original, name);
    const stack = { reads, puts: on(Putting, this), evictions: on(Eviction<CallContext>, this) };
    return invoke(stack, { name, args, run: () => original.apply(this, args) });
  }
  return Object.defineProperty(wrapper, STACKED, { value: { wrapper, original, layers } satisfies Stacked });
}

/** `Persons.find`. A subclass has entries of its own, as it may return something else from the same method. */
function qualifiedName(self: unknown, methodName: string, wrapper: Method): string {
  if (typeof self === 'function') return `static ${self.name}.${methodName}`;
  if (typeof self !== 'object' || self === null) return methodName;
  const name = `${(self.constructor as { name?: string } | undefined)?.name ?? ''}.${methodName}`;
  // A call through `super` must not meet the entry of the method that overrides this one.
  let overrides = 0;
  for (let holder: object | null = self; holder; holder = Reflect.getPrototypeOf(holder)) {
    const method = Object.getOwnPropertyDescriptor(holder, methodName)?.value as unknown;
    if (method === wrapper) return name + '^'.repeat(overrides);
    if (method !== undefined && holder !== self) overrides++;
  }
  return name;
}

interface MetadataReflect {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** Carries over the name, and what other decorators have left on the function itself or through reflect-metadata. */
function copyMetadata(from: object, to: object): void {
  for (const key of Reflect.ownKeys(from)) {
    if (key !== STACKED && key !== 'prototype')
      Reflect.defineProperty(to, key, Reflect.getOwnPropertyDescriptor(from, key)!);
  }
  const reflect = Reflect as unknown as MetadataReflect;
  for (const key of reflect.getOwnMetadataKeys?.(from) ?? [])
    reflect.defineMetadata(key, reflect.getOwnMetadata(key, from), to);
}
