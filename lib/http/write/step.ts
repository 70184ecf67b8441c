import type { Core } from '../../cache/core/core.js';
import type { IfUnnamed, Targets } from '../../cache/core/eviction.js';
import type { Reason } from '../../cache/monitoring/events.js';
import type { Draft } from '../../cache/writes/draft.js';
import type { EvictRule } from '../declarations/evict-rule.js';
import type { Context } from '../request/context.js';
import type { Content } from '../response/stored.js';

/** The handler's answer to a write. */
export interface WriteAnswer {
  readonly status: number;
  readonly result: () => unknown;
  /** The whole answer, or why a put may not store it. */
  readonly content: Content | Reason;
}

/** One run of a write's steps. */
export interface Round {
  readonly succeeded: boolean;
  /** What puts store, or why they evict. */
  readonly content: Content | Reason;
  readonly unnamed: IfUnnamed;
}

/** One `put` or `evict` on one request. */
export interface Step {
  readonly core: Core;
  readonly context: Context;
  readonly needsResult: boolean;
  addTo(draft: Draft, round: Round): void;
}

export class EvictStep implements Step {
  readonly core: Core;
  readonly needsResult: boolean;
  readonly targets: Targets<Context>;

  constructor(
    private readonly rule: EvictRule,
    readonly context: Context,
  ) {
    this.core = rule.core;
    this.needsResult = rule.eviction.late;
    this.targets = rule.eviction.begin(rule.core, context);
  }

  addTo(draft: Draft, { succeeded, unnamed }: Round): void {
    const { eviction } = this.rule;
    // A condition may need the result, and without one it is not asked.
    const isDue =
      unnamed === 'report'
        ? eviction.dueAfter(this.core, this.context, succeeded)
        : succeeded || eviction.when === 'always';
    if (eviction.when === 'before' || isDue) this.targets.addTo(draft, this.context, unnamed);
  }
}
