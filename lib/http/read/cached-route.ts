import { AsyncResource } from 'node:async_hooks';
import type { Core } from '../../cache/core/core.js';
import type { CacheableOptions, RouteCacheOptions } from '../declarations/options.js';
import { Route } from '../declarations/route.js';
import { Agreement } from '../response/agreement.js';
import { CompressedCopies } from '../response/compressed-copies.js';

const MAX_LEARNED = 32;

/** A `cacheable` declaration, with what this process has learned from its requests. */
export class CachedRoute extends Route {
  readonly copies = new CompressedCopies(this.core);
  readonly agreement = new Agreement();
  /** The async context of the declaration, in which refreshes run so that they inherit nothing from a client's. */
  readonly background = new AsyncResource('keepfresh.refresh');
  /** Whether a response has ever varied by a request header that the route does not name. */
  varies = false;
  /** The headers that the last response varied by, which the next is likely to. */
  lastVary: readonly string[] = [];
  /** Whether outer middleware has been seen to edit a value that a hit cannot give back whole. */
  editsLossyValues = false;
  /** What hooks of outer middleware add as the headers leave, which is after a response has been stored. */
  readonly lateCookies = new Set<string>();
  readonly lateVary = new Set<string>();

  constructor(core: Core, options: CacheableOptions, defaults: RouteCacheOptions) {
    super(core, options, defaults);
    core.shared.verifier.prepare(this.life.verify, core.store);
    if (!this.life.track) return;
    core.tracks = true;
    core.shared.tracker.followRequests();
  }

  /** Whether a put's response can stand for what the handler would give. */
  get takesPuts(): boolean {
    return !this.varies && !this.byHeaders && !this.keepsResult && this.storesStatus(200);
  }

  learnLate(cookies: readonly string[], vary: readonly string[]): void {
    for (const name of cookies) if (this.lateCookies.size < MAX_LEARNED) this.lateCookies.add(name);
    for (const name of vary) if (this.lateVary.size < MAX_LEARNED) this.lateVary.add(name);
  }
}
