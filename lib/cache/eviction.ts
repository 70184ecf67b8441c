import {
  compileKey,
  compileTags,
  joinNamers,
  type KeyOption,
  type Namer,
  type TagsOption,
  Unnamed,
} from '../keys/namer.js';
import { KeepfreshError } from '../support/errors.js';
import { oneOf, optional } from '../support/options.js';
import type { Core } from './core.js';
import type { Draft } from './draft.js';

export interface EvictionOptions<Context> {
  /** With `*`, as in `'{body.ids.*}'`, one key for each element. */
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

/** One declared eviction, of a route or a function. */
export class Eviction<Context> {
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
    this.keys = joinNamers(key === undefined ? [] : [compileKey(key, { roots: known, many: true }, `key of ${place}`)]);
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

  /** A write that cannot name its targets clears the cache, unless it is `unfinished` and may name them later. */
  addTo(draft: Draft, core: Core, context: Context, unfinished = false): Draft {
    const named = (names: string[] | Unnamed): string[] => {
      if (!(names instanceof Unnamed)) return names;
      if (!unfinished) draft.clear = core.named(names) === undefined;
      return [];
    };
    if (this.all) return draft.evictAll();
    return draft.evictKeys(named(this.keys.names(context))).evictTags(named(this.tags.names(context)));
  }
}

export function hasTarget<Context>({ key, tags, all }: EvictionOptions<Context>): boolean {
  return key !== undefined || tags !== undefined || all === true;
}
