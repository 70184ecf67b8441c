// Turns a cache's statistics into what the inspector says about each route.
import type { Core } from '../cache/core/core.js';
import type { RefusalCause } from '../cache/monitoring/refusal-stats.js';
import type { CacheStats } from '../cache/monitoring/stats.js';
import { MANY_VALUES, type VariedPart } from '../cache/monitoring/variant-stats.js';
import type { Reason } from '../support/result.js';
import { ALL_TABLES, isTable } from '../tracking/names.js';
import { ADVICE, COOKIE_ADVICE, TRACKING_ADVICE, UNUSED_ADVICE, VARIANT_ADVICE } from './advice.js';

const CAUSES_SHOWN = 20;
/** On a route with more misses than hits, a part with this many values is worth pointing out. */
const SEVERAL_VALUES = 3;
/** Fewer stored responses than this may just be a cache that is warming up. */
const SEVERAL_STORED = 10;

type AdvisedPart = VariedPart & { readonly advice: string | undefined };
type Variants = Readonly<Record<string, AdvisedPart[]>>;

/** For each route and reason: the cookies, headers or statuses behind it, and the advice that fits them. */
export function refusalsOf({ refusals }: Core): object {
  const explain = ([reason, causes]: [Reason, RefusalCause[]]): [Reason, object] => {
    const cookies = reason === 'set-cookie' ? 0 : causes.filter(({ kind }) => kind === 'cookie').length;
    const advice = [...(cookies < causes.length ? [ADVICE[reason]] : []), ...(cookies > 0 ? [COOKIE_ADVICE] : [])];
    return [reason, { causes, advice: advice.join(' ') }];
  };
  return Object.fromEntries(
    Array.from(refusals.routes, ([route, reasons]) => [route, Object.fromEntries(Array.from(reasons, explain))]),
  );
}

/** What each route varies by, with advice on the parts that cost it hits. */
export function variantsOf({ variants }: Core, { routes }: CacheStats): Variants {
  const explain = ([route, parts]: [string, VariedPart[]]): [string, AdvisedPart[]] => {
    const { hits = 0, misses = 0 } = routes[route] ?? {};
    const enough = misses > hits ? SEVERAL_VALUES : MANY_VALUES;
    const isCostly = ({ kind, values }: VariedPart): boolean =>
      values >= (kind === 'query-names' ? MANY_VALUES / 2 : enough);
    const hasChangingNames = parts.some((part) => part.kind === 'query-names' && isCostly(part));
    const isShown = (part: VariedPart): boolean =>
      part.kind === 'query-names' ? hasChangingNames : !(hasChangingNames && part.kind === 'query' && part.values < 2);
    const withAdvice = (part: VariedPart): AdvisedPart => ({
      ...part,
      advice: isCostly(part) ? VARIANT_ADVICE[part.kind].replace('NAME', () => part.name) : undefined,
    });
    return [route, parts.filter(isShown).map(withAdvice)];
  };
  return Object.fromEntries(variants.byRoute().map(explain));
}

/** The routes whose stored responses are seldom served, although nothing that they vary by explains it. */
export function unusedOf({ routes }: CacheStats, variants: Variants): object {
  const unused = Object.entries(routes).flatMap(([route, { hits, loads, notStored }]) => {
    const stored = Object.values(notStored).reduce((rest, count) => rest - count, loads.count);
    const isUnused = stored >= SEVERAL_STORED && stored > 2 * hits && !variants[route]?.some(({ advice }) => advice);
    return isUnused ? [[route, { stored, advice: UNUSED_ADVICE }] as const] : [];
  });
  return Object.fromEntries(unused);
}

export function trackingOf({ dependencies: { routes, invalidatedBy }, shared }: Core): object {
  const advice = (name: string): string | undefined => {
    if (name === ALL_TABLES) return TRACKING_ADVICE.all;
    const hasFallbacks = [...routes.values()].some(
      ({ names, fallbacks }) => names.has(name) && fallbacks.list.length > 0,
    );
    return isTable(name) && hasFallbacks ? TRACKING_ADVICE.table : undefined;
  };
  return {
    routes: Array.from(routes, ([route, { names, loads, withNone, fallbacks }]) => ({
      route,
      names: [...names].sort(),
      loads,
      withNone,
      fallbacks: fallbacks.list,
      advice: withNone > 0 ? TRACKING_ADVICE.none : undefined,
    })),
    writeFallbacks: shared.tracker.writeFallbacks.list,
    endedBy: [...invalidatedBy]
      .sort(([, a], [, b]) => b - a)
      .slice(0, CAUSES_SHOWN)
      .map(([name, count]) => ({ name, count, advice: advice(name) })),
  };
}
