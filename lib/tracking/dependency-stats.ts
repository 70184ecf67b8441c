import { ownText } from '../support/bytes.js';
import type { Fallback } from './findings.js';

const MAX_ROUTES = 500;
const MAX_NAMES = 50;
const MAX_FALLBACKS = 20;
const MAX_CAUSES = 1000;

export interface RouteDependencies {
  /** What its stored loads have read, and how many of them read nothing that is tracked. */
  readonly names: Set<string>;
  loads: number;
  withNone: number;
  /** Its statements that count as whole tables. */
  readonly fallbacks: { readonly statement: string; readonly reason: string; count: number }[];
}

/** What one cache's tracked loads in this process have depended on, for the inspector. */
export class DependencyStats {
  readonly routes = new Map<string, RouteDependencies>();
  /** How many reads have found an entry invalidated by each dependency. */
  readonly invalidatedBy = new Map<string, number>();

  noteLoad(route: string, names: readonly string[], fallbacks: readonly Fallback[]): void {
    const { routes } = this;
    if (!routes.has(route) && routes.size < MAX_ROUTES)
      routes.set(route, { names: new Set(), loads: 0, withNone: 0, fallbacks: [] });
    const known = routes.get(route);
    if (!known) return;
    known.loads++;
    if (names.length === 0) known.withNone++;
    for (const name of names) if (known.names.size < MAX_NAMES) known.names.add(name);
    for (const { operation, reason } of fallbacks.slice(0, MAX_FALLBACKS)) {
      const statement = operation.describe?.() ?? 'a statement';
      const seen = known.fallbacks.find((each) => each.statement === statement && each.reason === reason);
      if (seen) seen.count++;
      else if (known.fallbacks.length < MAX_FALLBACKS)
        known.fallbacks.push({ statement: ownText(statement), reason: ownText(reason), count: 1 });
    }
  }

  noteInvalidation(name: string): void {
    const { invalidatedBy } = this;
    if (invalidatedBy.has(name) || invalidatedBy.size < MAX_CAUSES)
      invalidatedBy.set(name, (invalidatedBy.get(name) ?? 0) + 1);
  }
}
