import { type Core, coreOf } from '../cache/core/core.js';
import type { EvictEvent } from '../cache/monitoring/events.js';
import { MANY_VALUES, type VariedPart } from '../cache/monitoring/variant-stats.js';
import type { CacheManager } from '../cache/options/types.js';
import { ChangeSet } from '../cache/writes/change-set.js';
import { readName, userName } from '../keys/key.js';
import { ALL_TABLES, isTable } from '../tracking/names.js';
import { ADVICE, TRACKING_ADVICE, VARIANT_ADVICE } from './advice.js';

const RECENT_EVICTIONS = 50;
const NAMES_SHOWN = 20;
const PAGE_SIZE = 25;

/** A name for people to read, with an id that carries it back exactly. */
const describe = (name: string): object => ({
  ...readName(name),
  id: Buffer.from(name, 'utf16le').toString('base64url'),
});
const nameOf = (id: string): string => Buffer.from(id, 'base64url').toString('utf16le');

function trackingOf({ dependencies: { routes, invalidatedBy } }: Core): object {
  const advice = (name: string): string | undefined => {
    if (name === ALL_TABLES) return TRACKING_ADVICE.all;
    return isTable(name) ? TRACKING_ADVICE.table.replace('TABLE', () => name.slice('table:'.length)) : undefined;
  };
  return {
    routes: Array.from(routes, ([route, { names, loads, withNone }]) => {
      return {
        route,
        names: [...names].sort(),
        loads,
        withNone,
        advice: withNone > 0 ? TRACKING_ADVICE.none : undefined,
      };
    }),
    endedBy: [...invalidatedBy]
      .sort(([, a], [, b]) => b - a)
      .slice(0, NAMES_SHOWN)
      .map(([name, count]) => ({ name, count, advice: advice(name) })),
  };
}

function variantsOf({ variants }: Core): object {
  const withAdvice = (part: VariedPart): object => ({
    ...part,
    advice: part.values >= MANY_VALUES ? VARIANT_ADVICE[part.kind].replace('NAME', () => part.name) : undefined,
  });
  return Object.fromEntries(variants.byRoute().map(([route, parts]) => [route, parts.map(withAdvice)]));
}

function findingsOf({ name, shared }: Core): object[] {
  return shared.verifier.findings.recent.filter(({ cache }) => cache === name);
}

/** What the inspector shows and does. It never reads a value or a variant, which hold bodies and scope values. */
export class Report {
  private readonly evictions: object[] = [];

  constructor(private readonly manager: CacheManager) {
    manager.on('evict', (event) => this.note(event));
  }

  async summary(): Promise<object> {
    const { manager, evictions } = this;
    const caches = await Promise.all(
      manager.cacheNames().map(async (name) => ({
        name,
        ...(await manager.cache(name).stats()),
        tracking: trackingOf(coreOf(manager.cache(name), 'inspector()')),
        variesBy: variantsOf(coreOf(manager.cache(name), 'inspector()')),
        findings: findingsOf(coreOf(manager.cache(name), 'inspector()')),
      })),
    );
    return { pid: process.pid, caches, evictions, advice: ADVICE };
  }

  async keys({ partition, clock }: Core, cursor: string, search: string): Promise<object> {
    const now = clock.now();
    const { keys, next } = await partition.list(cursor, search, PAGE_SIZE, now);
    const rows = keys.map(({ key, variants, tags, size, expiresAt }) => ({
      ...describe(key),
      variants,
      size,
      tags: tags.slice(0, NAMES_SHOWN).map(describe),
      moreTags: Math.max(0, tags.length - NAMES_SHOWN),
      msLeft: expiresAt < Infinity ? expiresAt - now : null,
    }));
    return { keys: rows, next };
  }

  /** `key` and `tag` are ids from the list; `text` is a tag as someone typed it. */
  async evict(core: Core, query: URLSearchParams): Promise<'done' | 'delayed' | 'unnamed'> {
    const changes = new ChangeSet()
      .evictKeys(query.getAll('key').map(nameOf))
      .evictTags([...query.getAll('tag').map(nameOf), ...query.getAll('text').map(userName)]);
    if (query.has('all')) changes.evictAll();
    if (changes.size === 0) return 'unnamed';
    await core.commit(changes, 'the inspector');
    return core.backlog.pending ? 'delayed' : 'done';
  }

  private note({ cache, source, all, ...names }: EvictEvent): void {
    const listed = Object.entries(names).flatMap(([kind, list]) =>
      list.slice(0, NAMES_SHOWN).map((text) => ({ kind, text })),
    );
    const more = Object.values(names).reduce((sum, list) => sum + list.length, -listed.length);
    this.evictions.unshift({ at: Date.now(), cache, source, all, names: listed, more });
    this.evictions.length = Math.min(this.evictions.length, RECENT_EVICTIONS);
  }
}
