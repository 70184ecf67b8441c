import {
  compileEvictedKeys,
  compileTags,
  joinNamers,
  type KeyOption,
  type Namer,
  NamingFailure,
  type TagsOption,
} from '../../keys/namer.js';
import { NamesBefore } from '../../keys/names-before.js';
import { KeepfreshError } from '../../support/errors.js';
import { oneOf, optional } from '../../support/options.js';
import type { ChangeSet } from '../writes/change-set.js';
import type { Core } from './core.js';

export interface EvictionOptions<Context> {
  /** With `*`, as in `'{body.ids.*}'`, one key for each element. A list of templates names each of their keys. */
  key?: KeyOption<Context>;
  tags?: TagsOption<Context>;
  /** Clears the cache. Default: false. */
  all?: boolean;
  /**
   * `'before'` evicts before the write and again after it, however it ends. By default a function evicts if it succeeds,
   * and a route unless it responds with a 4xx.
   */
  when?: 'success' | 'always' | 'before';
  /** False means no eviction. */
  condition?: (context: Context) => boolean;
}

export const EVICTION_OPTIONS: readonly string[] = ['key', 'tags', 'all', 'when', 'condition'];

/**
 * A write that cannot name its targets clears the cache, and reports that unless the declaration is not to blame. One
 * that has not ended waits, as it may name them later.
 */
export type IfNamingFails = 'report' | 'clear' | 'wait';

/** What one write evicts by one declaration. */
export interface Targets<Context> {
  addTo(changes: ChangeSet, context: Context, ifNamingFails?: IfNamingFails): ChangeSet;
}

/** One declared eviction, of a route or a function. */
export class Eviction<Context extends object> {
  readonly when: 'success' | 'always' | 'before';
  /** Whether the declaration has left `when` to its default. */
  readonly hasDefaultWhen: boolean;
  private readonly keys: Namer<Context>;
  private readonly tags: Namer<Context>;
  private readonly all: boolean;
  private readonly condition: ((context: Context) => boolean) | undefined;

  constructor(
    options: EvictionOptions<Context>,
    roots: readonly string[],
    place: string,
    paths: Namer<Context>[] = [],
  ) {
    const { key, tags } = options;
    this.when = oneOf(options.when, ['success', 'always', 'before'], `when of ${place}`);
    this.hasDefaultWhen = options.when === undefined;
    const known = this.when === 'before' ? roots.filter((root) => root !== 'result') : roots;
    this.keys = key === undefined ? joinNamers([]) : compileEvictedKeys(key, known, `key of ${place}`);
    this.tags = joinNamers([compileTags(tags, known, `tags of ${place}`), ...paths]);
    this.all = optional(options.all, 'boolean', `all of ${place}`) ?? false;
    this.condition = optional(options.condition, 'function', `condition of ${place}`);
    if (!hasTarget(options) && paths.length === 0) {
      throw new KeepfreshError(
        'KEEPFRESH_BAD_OPTION',
        `${place} names nothing to evict. Give it key, tags or all: true.`,
      );
    }
  }

  /** Whether it may need the write's result. */
  get late(): boolean {
    return this.keys.late || this.tags.late || this.condition !== undefined;
  }

  holds(core: Core, context: Context): boolean {
    const { condition } = this;
    return !condition || core.attempt('condition', () => condition(context), true);
  }

  /** For a write that has ended. A read may have refilled what `'before'` evicted, so that is evicted again. */
  dueAfter(core: Core, context: Context, succeeded: boolean): boolean {
    return (succeeded || this.when !== 'success') && this.holds(core, context);
  }

  /** Before the write, which may change what names the targets. */
  begin(core: Core, before: Context): Targets<Context> {
    if (this.all) return { addTo: (changes) => changes.evictAll() };
    const [keys, tags] = [
      new NamesBefore(this.keys, before, core.classes),
      new NamesBefore(this.tags, before, core.classes),
    ];
    return {
      addTo: (changes, context, ifNamingFails = 'report') =>
        changes
          .evictKeys(namesOrClear(keys.all(context), changes, core, ifNamingFails))
          .evictTags(namesOrClear(tags.all(context), changes, core, ifNamingFails)),
    };
  }
}

export function namesOrClear(
  names: string[] | NamingFailure,
  changes: ChangeSet,
  core: Core,
  ifNamingFails: IfNamingFails,
): string[] {
  if (!(names instanceof NamingFailure)) return names;
  if (ifNamingFails === 'report') core.named(names);
  if (ifNamingFails !== 'wait') changes.evictAll();
  return [];
}

export function hasTarget<Context>({ key, tags, all }: EvictionOptions<Context>): boolean {
  return key !== undefined || tags !== undefined || all === true;
}
