import { hash } from 'node:crypto';
import { MAX_ROUTES } from '../../support/limits.js';

const MAX_PARTS = 32;
/** Values are counted up to this many. */
export const MANY_VALUES = 20;

/** A `client-header` picks a variant because of its name. The values of `query-names` are the parameters' names. */
export type PartKind = 'query' | 'query-names' | 'header' | 'client-header' | 'cookies' | 'address' | 'session';

export interface VariedPart {
  readonly kind: PartKind;
  readonly name: string;
  readonly values: number;
}

/** What has picked the variants of each route's misses, for the inspector. It keeps digests of the values. */
export class VariantStats {
  private readonly routes = new Map<string, Map<string, Omit<VariedPart, 'values'> & { digests: Set<string> }>>();

  note(route: string, kind: PartKind, name: string, value: string): void {
    if (!this.routes.has(route) && this.routes.size < MAX_ROUTES) this.routes.set(route, new Map());
    const parts = this.routes.get(route);
    const shown = name.slice(0, 80);
    const id = `${kind} ${shown}`;
    if (parts && !parts.has(id) && parts.size < MAX_PARTS) parts.set(id, { kind, name: shown, digests: new Set() });
    const digests = parts?.get(id)?.digests;
    if (digests && digests.size < MANY_VALUES) digests.add(hash('sha1', value, 'base64'));
  }

  byRoute(): [string, VariedPart[]][] {
    return Array.from(this.routes, ([route, parts]) => [
      route,
      Array.from(parts.values(), ({ kind, name, digests }) => ({ kind, name, values: digests.size })),
    ]);
  }
}
