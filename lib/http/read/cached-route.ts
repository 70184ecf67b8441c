import { AsyncResource } from 'node:async_hooks';
import type { Core } from '../../cache/core/core.js';
import { ChangeSet } from '../../cache/writes/change-set.js';
import { atEndOfTask } from '../../support/clock.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { CacheableOptions, RouteCacheOptions } from '../declarations/options.js';
import { Route } from '../declarations/route.js';
import type { Exchange } from '../exchange.js';
import { CompressedCopies } from '../response/compressed-copies.js';
import { type Declared, RouteRegistry } from './route-registry.js';
import { NOT_VARYING, type Varying } from './variants.js';

const MAX_LEARNED = 32;

/** A `cacheable` declaration, with what this process has learned from its requests. */
export class CachedRoute extends Route implements Declared {
  readonly copies = new CompressedCopies(this.core);
  /** The async context of the declaration, in which refreshes run so that they inherit nothing from a client's. */
  readonly background = new AsyncResource('keepfresh.refresh');
  /** Whether a response has ever varied by a request header that the route does not name. */
  varies = false;
  /** The labels of the routes whose handlers have read a part of the request that picks a variant. */
  readonly readers = new Set<string>();
  /** How the last response varied, as the next is likely to. */
  lastVarying: Varying = NOT_VARYING;
  isContested = false;
  /** True until the end of the task that has declared it. */
  isNew = true;
  servedAs: string | undefined;
  readonly registry = RouteRegistry.of(this.core);
  private readonly number: number;
  /** Whether outer middleware has been seen to edit a value that a hit cannot give back whole. */
  editsLossyValues = false;
  /** What hooks of outer middleware add as the headers leave, which is after a response has been stored. */
  readonly lateCookies = new Set<string>();
  readonly lateVary = new Set<string>();

  constructor(
    core: Core,
    options: CacheableOptions,
    defaults: RouteCacheOptions,
    private readonly framework: string,
  ) {
    super(core, options, defaults);
    const key = this.sharedKey || !this.key ? undefined : (this.key.template ?? String(options.key));
    this.number = this.registry.add(this, key);
    atEndOfTask(() => (this.isNew = false));
    core.shared.verifier.prepare(this.life.verify, core.store);
    if (!this.life.track) return;
    core.tracks = true;
    core.shared.tracker.isWanted = true;
    core.shared.tracker.followRequests();
  }

  /** Whether a put's response can stand for what the handler would give. */
  get takesPuts(): boolean {
    return !this.varies && !this.byHeaders && !this.keepsResult && this.storesStatus(200);
  }

  /** At the first request. Middleware that is made for one request and used at once is no reload. */
  clearIfReloaded(exchange: Exchange): MaybePromise<unknown> {
    const name = `${this.framework} ${this.label(exchange) ?? ''}`;
    const { registry } = this;
    this.servedAs = name;
    if (this.isNew || !registry.isReload(this.number, name)) return undefined;
    registry.forgetReplaced(this);
    return this.reloaded();
  }

  reloaded(): MaybePromise<unknown> {
    return this.core.commit(new ChangeSet().evictAll(), 'a route that was declared again');
  }

  learnLate(cookies: readonly string[], vary: readonly string[]): void {
    for (const name of cookies) if (this.lateCookies.size < MAX_LEARNED) this.lateCookies.add(name);
    for (const name of vary) if (this.lateVary.size < MAX_LEARNED) this.lateVary.add(name);
  }
}
