import { hash } from 'node:crypto';
import type { Core } from '../cache/core/core.js';
import { extendLifetime, type Lifetime, LIFETIME_OPTIONS, parseLifetime } from '../cache/options/lifetime.js';
import type { CallContext, LifetimeOptions, WrapOptions } from '../cache/options/types.js';
import { VALUE, valueEntry, type ValuePolicy } from '../cache/values/values.js';
import type { ChangeSet } from '../cache/writes/change-set.js';
import { argumentsKey } from '../keys/arguments.js';
import { compileKey, compileTags, type KeyOption, type Namer, NamingFailure, type TagsOption } from '../keys/namer.js';
import { NamesBefore } from '../keys/names-before.js';
import { badTemplate, fansOut } from '../keys/template.js';
import { KeepfreshError, show } from '../support/errors.js';
import { badOption, checkNames, optional } from '../support/options.js';
import { refuse, type Result } from '../support/result.js';

export const CALL_ROOTS: readonly string[] = ['args', 'result'];

export interface CachePutOptions<
  Args extends readonly unknown[] = readonly unknown[],
  Result = unknown,
> extends LifetimeOptions<Result> {
  /** With `'{result.*.id}'`, each element of the result is put under its own key. */
  key: KeyOption<CallContext<Args, Result>>;
  tags?: TagsOption<CallContext<Args, Result>>;
  /** Before the call: false evicts the key instead. */
  condition?: (context: CallContext<Args, undefined>) => boolean;
  /** After the call: true evicts the key instead. */
  unless?: (context: CallContext<Args, Result>) => boolean;
}

type StoringOptions = Pick<WrapOptions, 'name' | 'tags' | 'condition' | 'unless' | keyof LifetimeOptions>;

/** What reading and putting declarations share: when a call's result is stored, and with which tags and lifetime. */
class Storing {
  protected readonly life: Partial<Lifetime>;
  private readonly lives = new WeakMap<Core, Lifetime>();
  private readonly tags: Namer<CallContext>;

  constructor(
    private readonly options: StoringOptions,
    ownNames: readonly string[],
    place: string,
  ) {
    checkNames(options, [...LIFETIME_OPTIONS, 'key', 'tags', 'condition', 'unless', ...ownNames], place);
    this.life = parseLifetime(options, place);
    this.tags = compileTags(options.tags, CALL_ROOTS, `tags of ${place}`);
    optional(options.condition, 'function', `condition of ${place}`);
    optional(options.unless, 'function', `unless of ${place}`);
  }

  holds(core: Core, args: readonly unknown[]): boolean {
    const { condition } = this.options;
    return !condition || core.attempt('condition', () => condition({ args, result: undefined }), false);
  }

  policy(core: Core, args: readonly unknown[], functionName?: string): ValuePolicy {
    const { unless } = this.options;
    if (!this.lives.has(core)) this.lives.set(core, extendLifetime(core.settings.life, this.life));
    const life = this.lives.get(core)!;
    const tags = this.tags.late ? undefined : this.tags.names({ args, result: undefined }, core.classes);
    return {
      life,
      functionName: this.options.name ?? functionName,
      isUndeclared: (this.options as { key?: unknown }).key === undefined && this.options.tags === undefined,
      tags: tags instanceof NamingFailure ? undefined : tags,
      tagsOf: (result) => this.tags.names({ args, result }, core.classes),
      unless: unless && ((result) => unless({ args, result })),
    };
  }
}

export class Reading extends Storing {
  private readonly key: Namer<CallContext<readonly unknown[], undefined>> | undefined;
  private readonly name: string | undefined;
  private readonly sharedKey: boolean;
  /** The declared function names that a different function may have in another bundle. */
  private readonly minified = new Set<string>();

  constructor(options: WrapOptions, place: string) {
    super(options, ['name', 'sharedKey'], place);
    const { key } = options;
    this.key = key === undefined ? undefined : compileKey(key, { roots: ['args'], many: false }, `key of ${place}`);
    this.name = optional(options.name, 'string', `name of ${place}`);
    this.sharedKey = optional(options.sharedKey, 'boolean', `sharedKey of ${place}`) ?? false;
  }

  get hasKey(): boolean {
    return this.key !== undefined;
  }

  /** Throws if another function on this cache could return this one's entries. */
  declare(core: Core, fn: object, functionName: string): void {
    core.shared.tracker.isWanted ||= this.life.track === true;
    core.shared.verifier.prepare(this.life.verify ?? 0, core.store);
    if (!this.key && this.name === undefined && core.store.serializes && looksMinified(functionName, fn))
      this.minified.add(functionName);
    if (this.sharedKey || this.isUncached(core, functionName)) return;
    if (this.key) core.declarations.addTemplate(this.key.template, fn);
    else core.declarations.addName(this.name ?? functionName, fn);
  }

  /** Other programs may use a shared store, and there is no telling their functions from one with a minified name. */
  isUncached(core: Core, functionName: string): boolean {
    return core.store.serializes === true && this.minified.has(functionName);
  }

  /** The key to read and store under, or why the call bypasses the cache. */
  keyOf(core: Core, args: readonly unknown[], functionName: string): Result<{ key: string }> {
    if (!this.isUncached(core, functionName)) return this.keyToEvict(core, args, functionName);
    core.reportOnce(`name of ${functionName}`, () => {
      const message =
        `${show(functionName)} looks like a minified name, which a different function may have in another bundle on ` +
        `the store of cache "${core.name}", so it runs uncached. Give it a name or key option.`;
      return new KeepfreshError('KEEPFRESH_KEY_COLLISION', message);
    });
    return refuse('key');
  }

  /** A function that runs uncached has one too, as instances of an earlier version still cache it. */
  keyToEvict(core: Core, args: readonly unknown[], functionName: string): Result<{ key: string }> {
    const names = this.key
      ? this.key.names({ args, result: undefined }, core.classes)
      : argumentsKey(this.name ?? functionName, args, core.classes);
    const named = core.named(names);
    return named === undefined ? refuse('key') : { ok: true, key: typeof named === 'string' ? named : named[0]! };
  }
}

export class Putting extends Storing {
  private readonly key: Namer<CallContext>;
  private readonly each: boolean;

  constructor(options: CachePutOptions, place: string) {
    super(options, [], place);
    if (options.key === undefined) throw badOption(`key of ${place}`, undefined, 'a template such as "{result.id}"');
    this.key = compileKey(options.key, { roots: CALL_ROOTS, many: true }, `key of ${place}`);
    const { template } = this.key;
    this.each = template !== undefined && fansOut(template);
    if (this.each && !template!.placeholders.some(({ root, path }) => root === 'result' && path[0] === '*')) {
      throw badTemplate(
        `key of ${place}`,
        template!.source,
        'gives several keys. Name the elements, as in "{result.*.id}".',
      );
    }
  }

  keysBefore(core: Core, context: CallContext): NamesBefore<CallContext> {
    return new NamesBefore(this.key, context, core.classes);
  }

  /** Unless it may `store`, the put evicts. So it does if the call has changed the arguments that name it. */
  addTo(changes: ChangeSet, core: Core, context: CallContext, names: NamesBefore<CallContext>, store: boolean): void {
    const keys = core.named(names.all(context));
    if (!keys) return void changes.evictAll();
    const values = this.each ? [...(context.result as Iterable<unknown>)] : [context.result];
    if (!store || values.length !== keys.length) return void changes.evictKeys(keys);
    const policy = this.policy(core, context.args);
    keys.forEach((key, index) => changes.put(key, VALUE, valueEntry(core, values[index], policy, undefined)));
  }
}

/** A name that is the same in every process. A function without one is known by its source. */
export function nameOf(fn: { name: string }): string {
  return fn.name || `anonymous-${hash('sha256', String(fn)).slice(0, 12)}`;
}

/**
 * Whether the function's name, or that of a method's class, has at most two characters, or three that are not shaped like
 * a word. A function that is known by its source counts if that is only a call of such a name, as in `(e) => t(e)`.
 */
function looksMinified(functionName: string, fn: object): boolean {
  if (functionName.startsWith('anonymous-')) {
    const source = String(fn).replace(/\b(async|await|function|return)\b/g, '');
    return /[\w$]\(/.test(source) && !/[\w$]{3}/.test(source);
  }
  const name = functionName.replace(/^(static |bound )+|\..*/g, '');
  return name.length < 3 || (name.length === 3 && !/^([A-Za-z][a-z]{2}|[A-Z]{3})$/.test(name));
}
