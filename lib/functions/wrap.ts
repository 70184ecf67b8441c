import type { Core } from '../cache/core/core.js';
import type { WrapOptions, Wrapped } from '../cache/options/types.js';
import { ChangeSet } from '../cache/writes/change-set.js';
import { badOption } from '../support/options.js';
import { type Call, invoke, write } from './invoke.js';
import { nameOf, Reading } from './operations.js';

export function wrap<Args extends readonly unknown[], Result, This>(
  core: Core,
  fn: (this: This, ...args: Args) => PromiseLike<Result>,
  options: WrapOptions<Args, Result>,
): Wrapped<Args, Result, This> {
  if (typeof fn !== 'function') throw badOption('the first argument of wrap()', fn, 'an async function');
  const name = nameOf(fn);
  const operation = new Reading(options as WrapOptions, `wrap(${fn.name})`);
  operation.declare(core, fn, name);
  const stack = { reads: [{ core, operation }], puts: [], evictions: [] };
  const callOf = (self: unknown, args: Args): Call => ({ name, args, run: () => fn.call(self as This, ...args) });

  async function wrapped(this: This, ...args: Args): Promise<Result> {
    return invoke(stack, callOf(this, args)) as Result;
  }
  async function evict(...args: Args): Promise<boolean> {
    const named = operation.keyToEvict(core, args, name);
    const changes = named.ok ? new ChangeSet().evictKeys([named.key]) : new ChangeSet().evictAll();
    return (await core.write(changes, `${name}.evict()`)).removed > 0;
  }
  // In `wrapped.uncached()`, `this` is the wrapper, which the function should not be given.
  const receiver = (self: unknown): unknown => (self === wrapped ? undefined : self);

  Object.defineProperties(wrapped, { name: { value: fn.name }, length: { value: fn.length } });
  return Object.assign(wrapped, {
    async uncached(...args: Args): Promise<Result> {
      return callOf(receiver(this), args).run() as Result;
    },
    async refresh(...args: Args): Promise<Result> {
      const result = await write(stack, callOf(receiver(this), args), false);
      if (operation.isUncached(core, name)) await evict(...args);
      return result as Result;
    },
    evict,
  });
}
