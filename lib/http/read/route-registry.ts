import type { Core } from '../../cache/core/core.js';
import { mayOverlap } from '../../keys/declarations.js';
import type { Template } from '../../keys/template.js';

const MAX_KNOWN = 2000;

const registries = new WeakMap<Core, RouteRegistry>();

/** A declaration, as far as the others on its cache need to know of it. */
export interface Declared {
  /** Whether paths of another route may have the same keys. */
  isContested: boolean;
  /** The route of its first request. */
  readonly servedAs: string | undefined;
}

/** What the `cacheable` declarations of one cache know of each other, across its `expressCache` and `koaCache` calls. */
export class RouteRegistry {
  private keyed: { readonly route: Declared; readonly key: Template | string }[] = [];
  /** For each route that has had a request: how many declarations there were by then. */
  private readonly served = new Map<string, number>();
  /** How many declarations there have been. */
  count = 0;

  static of(core: Core): RouteRegistry {
    if (!registries.has(core)) registries.set(core, new RouteRegistry());
    return registries.get(core)!;
  }

  /** `key` is a template, or the source of a function. Gives the number of the declaration. */
  add(route: Declared, key: Template | string | undefined): number {
    if (key === undefined) return ++this.count;
    for (const other of this.keyed) {
      if (areAlike(key, other.key)) [route.isContested, other.route.isContested] = [true, true];
    }
    if (this.keyed.push({ route, key }) > MAX_KNOWN) this.keyed.shift();
    return ++this.count;
  }

  /**
   * At a declaration's first request. True if the route had been served before this declaration was made, as happens
   * when a development server reloads its module.
   */
  isReload(declaration: number, route: string): boolean {
    const wasServed = (this.served.get(route) ?? Infinity) < declaration;
    if (wasServed || (!this.served.has(route) && this.served.size < MAX_KNOWN)) this.served.set(route, this.count);
    return wasServed;
  }

  /** Forgets the declarations that a reloaded one has replaced, so that it does not compete with them for its keys. */
  forgetReplaced(route: Declared): void {
    const own = this.keyed.find((known) => known.route === route);
    if (!own) return;
    this.keyed = this.keyed.filter((other) => other === own || other.route.servedAs !== route.servedAs);
    route.isContested = this.keyed.some((other) => other !== own && areAlike(own.key, other.key));
  }
}

function areAlike(first: Template | string, second: Template | string): boolean {
  return typeof first === 'string' || typeof second === 'string' ? first === second : mayOverlap(first, second);
}
