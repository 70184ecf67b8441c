import {
  compileEvictedKeys,
  compileTags,
  joinNamers,
  type KeyOption,
  type Namer,
  type TagsOption,
  Unnamed,
} from '../../keys/namer.js';
import { NamesBefore } from '../../keys/names-before.js';
import { KeepfreshError } from '../../support/errors.js';
import { oneOf, optional } from '../../support/options.js';
import type { Draft } from '../writes/draft.js';
import type { Core } from './core.js';

export interface EvictionOptions<Context> {
  /** With `*`, as in `'{body.ids.*}'`, one key for each element. A list of templates names each of their keys. */
  key?: KeyOption<Context>;
  tags?: TagsOption<Context>;
  /** Clears the cache. Default: false. */
  all?: boolean;
  /** `'before'` evicts before the write and again after it, however it ends. Default: `'success'`. */
  when?: 'success' | 'always' | 'before';
  /** False means no eviction. */
  condition?: (context: Context) => boolean;
}

export const EVICTION_OPTIONS: readonly string[] = ['key', 'tags', 'all', 'when', 'condition'];

/**
 * A write that cannot name its targets clears the cache, and reports that unless the declaration is not at fault. One
 * that has not ended waits, as it may name them later.
 */
export type IfUnnamed = 'report' | 'clear' | 'wait';

/** What one write evicts by one declaration. */
export interface Targets<Context> {
  addTo(draft: Draft, context: Context, unnamed?: IfUnnamed): Draft;
}

/** One declared eviction, of a route or a function. */
export class Eviction<Context extends object> {
  readonly when: 'success' | 'always' | 'before';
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
    if (this.all) return { addTo: (draft) => draft.evictAll() };
    const [keys, tags] = [
      new NamesBefore(this.keys, before, core.classes),
      new NamesBefore(this.tags, before, core.classes),
    ];
    return {
      addTo: (draft, context, unnamed = 'report') =>
        draft
          .evictKeys(namesOrClear(keys.all(context), draft, core, unnamed))
          .evictTags(namesOrClear(tags.all(context), draft, core, unnamed)),
    };
  }
}

export function namesOrClear(names: string[] | Unnamed, draft: Draft, core: Core, unnamed: IfUnnamed): string[] {
  if (!(names instanceof Unnamed)) return names;
  if (unnamed === 'report') core.named(names);
  if (unnamed !== 'wait') draft.evictAll();
  return [];
}

export function hasTarget<Context>({ key, tags, all }: EvictionOptions<Context>): boolean {
  return key !== undefined || tags !== undefined || all === true;
}
