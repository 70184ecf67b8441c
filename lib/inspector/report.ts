import { isDeepStrictEqual } from 'node:util';
import { type Core, coreOf } from '../cache/core/core.js';
import type { EvictEvent, InvalidateEvent } from '../cache/monitoring/events.js';
import type { CacheManager } from '../cache/options/types.js';
import { ChangeSet } from '../cache/writes/change-set.js';
import { readName, userName } from '../keys/key.js';
import { ADVICE } from './advice.js';
import { refusalsOf, trackingOf, unusedOf, variantsOf } from './diagnosis.js';

const RECENT_EVICTIONS = 50;
const NAMES_SHOWN = 20;
const PAGE_SIZE = 25;

/** A name for people to read, with an id that carries it back exactly. */
const describe = (name: string): object => ({
  ...readName(name),
  id: Buffer.from(name, 'utf16le').toString('base64url'),
});
const nameOf = (id: string): string => Buffer.from(id, 'base64url').toString('utf16le');

function findingsOf({ name, shared }: Core): object[] {
  return shared.verifier.findings.recent.filter(({ cache }) => cache === name);
}

/** One row of the recent evictions. */
interface Eviction {
  readonly at: number;
  /** Absent for a tracked invalidation, which reaches every cache. */
  readonly cache?: string;
  readonly source: string;
  readonly all: boolean;
  readonly names: readonly { readonly kind: string; readonly text: string }[];
  readonly more: number;
  /** How many tracked writes the row stands for. */
  readonly count?: number;
}

/** What the inspector shows and does. It never reads a value or a variant, which hold bodies and scope values. */
export class Report {
  private readonly evictions: Eviction[] = [];

  constructor(private readonly manager: CacheManager) {
    manager.on('evict', (event) => this.noteEviction(event)).on('invalidate', (event) => this.noteInvalidation(event));
  }

  async summary(): Promise<object> {
    const { manager, evictions } = this;
    const caches = await Promise.all(
      manager.cacheNames().map(async (name) => {
        const [stats, core] = [await manager.cache(name).stats(), coreOf(manager.cache(name), 'inspector()')];
        const variesBy = variantsOf(core, stats);
        return {
          name,
          ...stats,
          tracking: trackingOf(core),
          variesBy,
          unused: unusedOf(stats, variesBy),
          refusals: refusalsOf(core),
          findings: findingsOf(core),
        };
      }),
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

  private noteEviction({ cache, source, all, ...names }: EvictEvent): void {
    const listed = Object.entries(names).flatMap(([kind, list]) =>
      list.slice(0, NAMES_SHOWN).map((text) => ({ kind, text })),
    );
    const more = Object.values(names).reduce((sum, list) => sum + list.length, -listed.length);
    this.add({ at: Date.now(), cache, source, all, names: listed, more });
  }

  /** Writes to the same tables look alike, so they share one row and do not push the others out. */
  private noteInvalidation({ source, dependencies }: InvalidateEvent): void {
    if (dependencies.length === 0) return;
    const names = dependencies.slice(0, NAMES_SHOWN).map((text) => ({ kind: 'dependencies', text }));
    const index = this.evictions.findIndex(
      (row) => row.cache === undefined && row.source === source && isDeepStrictEqual(row.names, names),
    );
    const count = 1 + (index === -1 ? 0 : this.evictions.splice(index, 1)[0]!.count!);
    this.add({ at: Date.now(), source, all: false, names, more: dependencies.length - names.length, count });
  }

  private add(eviction: Eviction): void {
    this.evictions.unshift(eviction);
    this.evictions.length = Math.min(this.evictions.length, RECENT_EVICTIONS);
  }
}
