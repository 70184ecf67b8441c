import { Counter, Gauge, register, type Registry } from 'prom-client';
import type { CacheStats, ReadStats } from './cache/monitoring/stats.js';
import type { CacheManager } from './cache/options/types.js';
import { badOption, checkNames, hasMethods, optional } from './support/options.js';

export interface MetricsOptions {
  /** Default: prom-client's global registry. */
  registry?: Pick<Registry, 'registerMetric'>;
  /** Starts each metric's name. Default: `'keepfresh_'`. */
  prefix?: string;
}

type Sample = readonly [labels: Record<string, string>, value: number];

interface Metric {
  readonly name: string;
  readonly help: string;
  readonly labels: readonly string[];
  readonly samples: (stats: CacheStats) => Sample[];
}

const byLabel = (label: string, counts: Partial<Record<string, number>>): Sample[] =>
  Object.entries(counts).map(([value, count]) => [{ [label]: value }, count ?? 0]);

/** Reads of values and functions, which have no route, are what the routes leave of the total. */
function perRoute(name: string, help: string, label: string | undefined, of: (stats: ReadStats) => Sample[]): Metric {
  const samples = (stats: CacheStats): Sample[] => {
    const routed = Object.entries(stats.routes).flatMap(([route, counts]) =>
      of(counts).map(([labels, value]): Sample => [{ ...labels, route }, value]),
    );
    const rest = of(stats).map(([labels, total]): Sample => {
      const alike = routed.filter(([other]) => !label || other[label] === labels[label]);
      return [
        { ...labels, route: '' },
        Math.max(
          0,
          alike.reduce((left, [, value]) => left - value, total),
        ),
      ];
    });
    return [...routed, ...rest];
  };
  return { name, help, labels: label ? ['route', label] : ['route'], samples };
}

const count = (name: string, help: string, of: (stats: ReadStats) => number): Metric =>
  perRoute(name, help, undefined, (stats) => [[{}, of(stats)]]);

const METRICS: readonly Metric[] = [
  count('hits_total', 'Reads served from an entry.', (stats) => stats.hits),
  count('stale_hits_total', 'Hits on an entry past its ttl.', (stats) => stats.staleHits),
  count('misses_total', 'Reads that found no usable entry.', (stats) => stats.misses),
  count('collapsed_total', 'Reads that shared the load of another.', (stats) => stats.collapsed),
  count('loads_total', 'Runs of a handler or loader.', (stats) => stats.loads.count),
  count('load_seconds_total', 'Time that loads took.', (stats) => stats.loads.totalMs / 1000),
  perRoute('bypasses_total', 'Reads that bypassed the cache.', 'reason', (stats) => byLabel('reason', stats.bypasses)),
  perRoute('not_stored_total', 'Loads that were not stored.', 'reason', (stats) => byLabel('reason', stats.notStored)),
  count('checks_total', 'Entries that were loaded again and compared.', (stats) => stats.checks),
  perRoute('mismatches_total', 'Differences that checks found.', 'cause', (stats) =>
    byLabel('cause', stats.mismatches),
  ),
  {
    name: 'evictions_total',
    help: 'Evictions.',
    labels: ['cause'],
    samples: (stats) => byLabel('cause', stats.evictions),
  },
  {
    name: 'entries',
    help: 'Entries in the memory of this process.',
    labels: [],
    samples: (stats) => [[{}, stats.entries]],
  },
  { name: 'bytes', help: 'Bytes that those entries take.', labels: [], samples: (stats) => [[{}, stats.bytes]] },
];

/**
 * Registers Prometheus metrics for a manager's caches. They are read when the registry is scraped, so requests pay nothing.
 *
 * @example
 * import { Registry } from 'prom-client';
 *
 * registerMetrics(manager, { registry: new Registry() });
 */
export function registerMetrics(manager: CacheManager, options: MetricsOptions = {}): void {
  const place = 'registerMetrics()';
  if (!hasMethods(manager, 'cacheNames'))
    throw badOption(`the first argument of ${place}`, manager, 'a manager, such as cache.manager');
  checkNames(options, ['registry', 'prefix'], place);
  const { registry = register } = options;
  if (!hasMethods(registry, 'registerMetric'))
    throw badOption(`registry of ${place}`, registry, 'a prom-client Registry');
  const prefix = optional(options.prefix, 'string', `prefix of ${place}`) ?? 'keepfresh_';

  for (const { name, help, labels, samples } of METRICS) {
    const collect = async (): Promise<void> => {
      const names = manager.cacheNames();
      const stats = await Promise.all(names.map((cache) => manager.cache(cache).stats()));
      metric.reset();
      for (const [index, cache] of names.entries()) {
        for (const [own, value] of samples(stats[index]!)) metric.inc({ cache, ...own }, value);
      }
    };
    const settings = { name: prefix + name, help, labelNames: ['cache', ...labels], registers: [], collect };
    const metric: Counter | Gauge = name.endsWith('_total') ? new Counter(settings) : new Gauge(settings);
    registry.registerMetric(metric);
  }
}
