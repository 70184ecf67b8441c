import { readName } from '../../keys/key.js';
import type { Change, Usage } from '../../stores/contract.js';
import { MAX_ROUTES } from '../../support/limits.js';
import type { Reason } from '../../support/result.js';
import type { MismatchCause } from '../../verify/mismatch.js';
import type { Events } from './events.js';

export interface ReadStats {
  /** Reads served from an entry, `staleHits` included. */
  hits: number;
  staleHits: number;
  /** Reads that found no usable entry and did not share another's load. */
  misses: number;
  /** Reads served by another's load. */
  collapsed: number;
  /** Reads that skipped the cache, by reason. */
  bypasses: Partial<Record<Reason, number>>;
  /** Loads whose result was not stored. */
  notStored: Partial<Record<Reason, number>>;
  loads: { count: number; totalMs: number; maxMs: number };
  /** Comparisons by `verify` that came to an end, and what they found. */
  checks: number;
  mismatches: Partial<Record<MismatchCause, number>>;
}

export type EvictionCause = 'key' | 'tag' | 'path' | 'put' | 'clear' | 'size' | 'expired';

/** Counts are this process's own. `entries` and `bytes` are those in its memory. */
export interface CacheStats extends ReadStats {
  /** Names evicted by writes, and for `size` and `expired`, entries that the store dropped. */
  evictions: Record<EvictionCause, number>;
  entries: number;
  bytes: number;
  /** By pattern, such as `'GET /persons/:id'`. */
  routes: Record<string, ReadStats>;
}

function noReads(): ReadStats {
  const loads = { count: 0, totalMs: 0, maxMs: 0 };
  return {
    hits: 0,
    staleHits: 0,
    misses: 0,
    collapsed: 0,
    bypasses: {},
    notStored: {},
    loads,
    checks: 0,
    mismatches: {},
  };
}

function noWrites(): Record<Exclude<EvictionCause, 'size' | 'expired'>, number> {
  return { key: 0, tag: 0, path: 0, put: 0, clear: 0 };
}

function bump(counts: Partial<Record<string, number>>, reason: string, by = 1): void {
  counts[reason] = (counts[reason] ?? 0) + by;
}

function addTo(total: ReadStats, part: ReadStats): ReadStats {
  for (const name of ['hits', 'staleHits', 'misses', 'collapsed', 'checks'] as const) total[name] += part[name];
  for (const name of ['bypasses', 'notStored', 'mismatches'] as const) {
    for (const [reason, count] of Object.entries(part[name])) bump(total[name], reason, count);
  }
  total.loads.count += part.loads.count;
  total.loads.totalMs += part.loads.totalMs;
  total.loads.maxMs = Math.max(total.loads.maxMs, part.loads.maxMs);
  return total;
}

const shown = (name: string): string => readName(name).text;

/** Counts what one cache does, and tells whoever listens. */
export class Meter {
  private values = noReads();
  private writes = noWrites();
  private readonly routes = new Map<string, ReadStats>();

  constructor(
    private readonly cache: string,
    private readonly events: Pick<Events, 'heard' | 'emit'>,
  ) {}

  hit(key: string, stale: boolean, route?: string): void {
    const counts = this.of(route);
    counts.hits++;
    if (stale) counts.staleHits++;
    if (this.events.heard('hit')) this.events.emit('hit', { cache: this.cache, key: shown(key), route, stale });
  }

  miss(key: string, route?: string): void {
    this.of(route).misses++;
    if (this.events.heard('miss')) this.events.emit('miss', { cache: this.cache, key: shown(key), route });
  }

  collapse(key: string, route?: string): void {
    this.of(route).collapsed++;
    if (this.events.heard('collapse')) this.events.emit('collapse', { cache: this.cache, key: shown(key), route });
  }

  bypass(key: string | undefined, reason: Reason, route?: string): void {
    bump(this.of(route).bypasses, reason);
    if (this.events.heard('bypass')) {
      this.events.emit('bypass', { cache: this.cache, key: key && shown(key), route, reason });
    }
  }

  load(key: string, milliseconds: number, reason: Reason | undefined, route?: string): void {
    const { loads, notStored } = this.of(route);
    loads.count++;
    loads.totalMs += milliseconds;
    if (milliseconds > loads.maxMs) loads.maxMs = milliseconds;
    if (reason) bump(notStored, reason);
    if (this.events.heard('load')) {
      this.events.emit('load', { cache: this.cache, key: shown(key), route, milliseconds, reason });
    }
  }

  check(causes: readonly MismatchCause[], route?: string): void {
    const counts = this.of(route);
    counts.checks++;
    for (const cause of causes) bump(counts.mismatches, cause);
  }

  change({ keys, tags, puts, clear }: Change, source: string): void {
    const paths = tags.filter((tag) => readName(tag).kind === 'path');
    this.writes.key += keys.length;
    this.writes.tag += tags.length - paths.length;
    this.writes.path += paths.length;
    this.writes.put += puts.length;
    if (clear) this.writes.clear++;
    if (!this.events.heard('evict')) return;
    this.events.emit('evict', {
      cache: this.cache,
      source,
      keys: keys.map(shown),
      tags: tags.filter((tag) => readName(tag).kind !== 'path').map(shown),
      paths: paths.map(shown),
      puts: puts.map((put) => shown(put.key)),
      all: clear,
    });
  }

  snapshot({ entries, bytes, dropped }: Usage): CacheStats {
    return {
      ...[this.values, ...this.routes.values()].reduce(addTo, noReads()),
      evictions: { ...this.writes, ...dropped },
      entries,
      bytes,
      routes: Object.fromEntries([...this.routes].map(([route, counts]) => [route, addTo(noReads(), counts)])),
    };
  }

  reset(): void {
    this.values = noReads();
    this.writes = noWrites();
    this.routes.clear();
  }

  private of(route: string | undefined): ReadStats {
    if (route === undefined) return this.values;
    const known = this.routes.get(route);
    if (known) return known;
    if (this.routes.size >= MAX_ROUTES && route !== '(other)') return this.of('(other)');
    const counts = noReads();
    this.routes.set(route, counts);
    return counts;
  }
}
