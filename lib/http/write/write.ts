import type { Core } from '../../cache/core.js';
import { Draft } from '../../cache/draft.js';
import type { Reason } from '../../cache/events.js';
import { all, andThen, type MaybePromise } from '../../support/maybe.js';
import type { EvictRule } from '../declarations/evict-rule.js';
import { PutRule } from '../declarations/put-rule.js';
import type { Exchange } from '../exchange.js';
import { Context } from '../request/context.js';
import type { Content } from '../response/stored.js';
import { PutStep } from './put-step.js';

interface EvictStep {
  readonly rule: EvictRule;
  readonly context: Context;
}

export type Step = EvictStep | PutStep;

/** How the handler's write has ended. */
export interface Ending {
  /** Absent when the client has left and the handler has not finished. */
  readonly status: number | undefined;
  readonly result?: () => unknown;
  /** The whole answer, if a put may store it. */
  readonly content?: Content | undefined;
}

/** All puts and evictions that one request has met, which are committed together: evictions first. */
export class Write {
  /** Those that have yet to run. */
  steps: Step[] = [];
  /** Set once a put has run: why it was not stored, or `null` if it was. */
  outcome: Reason | null | undefined;

  get hasPut(): boolean {
    return this.steps.some((step) => step instanceof PutStep);
  }

  get needsResult(): boolean {
    return this.steps.some((step) => step instanceof PutStep || step.rule.eviction.late);
  }

  /** Does what must precede the handler. */
  add(rule: EvictRule | PutRule, exchange: Exchange): MaybePromise<unknown> {
    const context = new Context(exchange);
    const { core } = rule;
    if (rule instanceof PutRule) {
      this.steps.push(new PutStep(rule, context, exchange));
      return this.takeTickets(core);
    }
    const { eviction } = rule;
    if (eviction.when === 'before' && !eviction.holds(core, context)) return undefined;
    this.steps.push({ rule, context });
    if (eviction.when !== 'before') return undefined;
    const evicted = this.commit(core, eviction.addTo(new Draft(), core, context), exchange);
    // The puts of this request come after this eviction, and must not take it for another's write.
    return andThen(evicted, () => this.takeTickets(core));
  }

  /** Innermost first, as each gives the response back the `Vary` that it had set aside. */
  takeHeads(): void {
    for (const step of this.steps.toReversed()) if (step instanceof PutStep) step.takeHead();
  }

  /** Runs the steps that are due, and gives them. Outer middleware may yet turn a failure into a success for the rest. */
  settle(exchange: Exchange, ending: Ending): MaybePromise<Step[]> {
    const succeeded = ending.status !== undefined && ending.status < 400;
    const due = this.steps.filter((step) => {
      const { core } = step.rule;
      step.context.answered(ending.status, ending.result);
      if (step instanceof PutStep) return succeeded;
      return step.rule.eviction.when === 'before' || step.rule.eviction.dueAfter(core, step.context, succeeded);
    });
    this.steps = succeeded ? [] : this.steps.filter((step) => !due.includes(step));
    for (const step of this.steps) if (step instanceof PutStep) step.reason ??= 'status';
    return andThen(this.run(due, exchange, ending), () => due);
  }

  run(steps: readonly Step[], exchange: Exchange, { status, content }: Ending): MaybePromise<unknown> {
    const drafts = new Map<Core, Draft>();
    const puts = steps.filter((step) => step instanceof PutStep);
    for (const step of steps) {
      const { core } = step.rule;
      const draft = drafts.get(core) ?? drafts.set(core, new Draft()).get(core)!;
      if (step instanceof PutStep) {
        draft.ticket ??= step.ticket;
        step.addTo(draft, content, status === undefined);
      } else step.rule.eviction.addTo(draft, core, step.context, status === undefined);
    }
    const [evicting, putting] = [false, true].map((has) =>
      [...drafts].filter(([, draft]) => draft.puts.size > 0 === has),
    );
    return andThen(all(evicting!.map(([core, draft]) => this.commit(core, draft, exchange))), () =>
      andThen(all(putting!.map(([core, draft]) => this.commit(core, draft, exchange))), (stored) => {
        if (puts.length > 0) this.outcome = stored.includes(true) ? null : (puts[0]!.reason ?? 'overtaken');
      }),
    );
  }

  private takeTickets(core: Core): MaybePromise<void> {
    const puts = this.steps.filter((step): step is PutStep => step instanceof PutStep && step.rule.core === core);
    if (puts.length === 0) return undefined;
    return andThen(core.ticket(true), (ticket) => {
      for (const step of puts) step.ticket = ticket;
    });
  }

  /** Says whether a put was stored. */
  private commit(core: Core, draft: Draft, exchange: Exchange): MaybePromise<boolean> {
    const source = `${exchange.req.method} ${exchange.pattern ?? '*'}`;
    // The answer may leave before a transaction around the request ends, so this evicts both now and then.
    void core.shared.transactions.current()?.hold(core, draft.dropPuts());
    return andThen(core.commit(draft, source), ({ stored }) => stored > 0);
  }
}
