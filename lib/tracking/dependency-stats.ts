import { MAX_ROUTES } from '../support/limits.js';
import { type Fallback, Fallbacks } from './fallbacks.js';

const MAX_NAMES = 50;
const MAX_CAUSES = 1000;

export interface RouteDependencies {
  /** What its stored loads have read, and how many of them read nothing that is tracked. */
  readonly names: Set<string>;
  loads: number;
  withNone: number;
  /** Its statements that count as whole tables. */
  readonly fallbacks: Fallbacks;
}

/** What one cache's tracked loads in this process have depended on, for the inspector. */
export class DependencyStats {
  readonly routes = new Map<string, RouteDependencies>();
  /** How many entries reads have found invalidated by each dependency. */
  readonly invalidatedBy = new Map<string, number>();

  /** The ids of the latest of those, as one request can look at an entry several times. */
  private readonly counted = new Set<number>();

  noteLoad(route: string, names: readonly string[], fallbacks: readonly Fallback[]): void {
    const { routes } = this;
    if (!routes.has(route) && routes.size < MAX_ROUTES)
      routes.set(route, { names: new Set(), loads: 0, withNone: 0, fallbacks: new Fallbacks() });
    const known = routes.get(route);
    if (!known) return;
    known.loads++;
    if (names.length === 0) known.withNone++;
    for (const name of names) if (known.names.size < MAX_NAMES) known.names.add(name);
    for (const fallback of fallbacks) known.fallbacks.add(fallback);
  }

  noteInvalidation(name: string, entryId: number): void {
    const { invalidatedBy, counted } = this;
    if (counted.has(entryId)) return;
    if (counted.size >= MAX_CAUSES) counted.clear();
    counted.add(entryId);
    if (invalidatedBy.has(name) || invalidatedBy.size < MAX_CAUSES)
      invalidatedBy.set(name, (invalidatedBy.get(name) ?? 0) + 1);
  }
}
