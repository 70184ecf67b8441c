import type { Core } from '../../cache/core/core.js';
import { vouchForPuts } from '../../cache/core/tracked.js';
import { commitInOrder } from '../../cache/writes/commit-order.js';
import { Draft } from '../../cache/writes/draft.js';
import type { Transaction } from '../../cache/writes/transaction.js';
import type { Committed } from '../../stores/contract.js';
import { atEndOfTask } from '../../support/clock.js';
import { andThen, type MaybePromise } from '../../support/maybe.js';
import type { Beginning } from '../../tracking/source.js';
import type { Ending } from '../answer.js';
import type { EvictRule } from '../declarations/evict-rule.js';
import { PutRule } from '../declarations/put-rule.js';
import type { Exchange } from '../exchange.js';
import { forwarded, METHOD } from '../protocol/cache-status.js';
import { HANDLER_RESULT } from '../request-state.js';
import { ARRIVAL, beginningOf, readsOf } from '../request/arrival.js';
import { Context } from '../request/context.js';
import { describesResource, PutStep } from './put-step.js';
import { EvictStep, type Round, type Step, type WriteAnswer } from './step.js';

export const TIMEOUT_STATUSES: readonly number[] = [408, 503, 504];

/**
 * All puts and evictions that one request has met. They are committed together as its answer leaves, and the evictions
 * again whenever work for it is seen to end later.
 */
export class Write {
  readonly steps: Step[] = [];
  answer: WriteAnswer | undefined;
  /** Whether the answer has left, or the client has. */
  hasLeft: boolean;
  /** The status of the answer that has left. */
  private leftWith: number | undefined;
  /** True until the turn of the event loop in which the steps last ran is over. No read can have begun since. */
  private justRan = false;
  /** How many times `when: 'before'` has evicted from each cache. */
  private readonly evictedBefore = new Map<Core, number>();
  private readonly beginning: Beginning;
  private readonly transactions = new Map<Core, Set<Transaction>>();

  constructor(private readonly exchange: Exchange) {
    this.beginning = beginningOf(exchange.req);
    this.hasLeft = exchange.res.headersSent || exchange.res.destroyed;
  }

  get puts(): PutStep[] {
    return this.steps.filter((step) => step instanceof PutStep);
  }

  /** Does what must precede the handler. */
  add(rule: EvictRule | PutRule, exchange: Exchange): MaybePromise<unknown> {
    const context = new Context(exchange);
    const { core } = rule;
    this.noteTransaction(core);
    if (rule instanceof PutRule) {
      this.steps.push(new PutStep(rule, context));
      return this.takeTickets(core);
    }
    const isEarly = rule.eviction.when === 'before';
    if (isEarly && !rule.eviction.holds(core, context)) return undefined;
    const step = new EvictStep(rule, context);
    this.steps.push(step);
    if (!isEarly) return undefined;
    const draft = step.targets.addTo(new Draft(), context);
    if (draft.size > 0) this.evictedBefore.set(core, (this.evictedBefore.get(core) ?? 0) + 1);
    return andThen(this.commit(core, draft), () => this.takeTickets(core));
  }

  /** Innermost first, as each gives the response back the `Vary` that it had set aside. */
  takeHeads(): void {
    for (const put of this.puts.reverse()) put.watch.stop();
  }

  answered(answer: WriteAnswer): void {
    this.answer = answer;
    for (const { core } of this.steps) this.noteTransaction(core);
  }

  /** The answer is about to leave with this status. Gives its `Cache-Status`. */
  leave(status: number, isWhole: boolean): MaybePromise<string> {
    const { answer } = this;
    const clientHasGone = this.hasLeft;
    this.hasLeft = true;
    this.leftWith = status;
    // A handler that has succeeded may have committed, whatever outer middleware has made of its answer.
    const succeeded = status < 400 || (answer !== undefined && answer.status < 400);
    let content = answer?.content ?? 'empty';
    if (clientHasGone) content = 'incomplete';
    else if (!describesResource(status)) content = 'status';
    else if (!isWhole) content = 'empty';
    const unnamed = succeeded && status >= 400 ? 'clear' : 'report';
    return andThen(this.run({ succeeded, content, unnamed }, answer?.result), (stored) => {
      const outcome = this.puts[0]?.outcome;
      return outcome ? forwarded('method', stored ? undefined : (outcome.reason ?? 'overtaken')) : METHOD;
    });
  }

  /** The handler may have committed already and never answer, so what can be named is evicted at once. */
  abandon(): MaybePromise<unknown> {
    this.hasLeft = true;
    return this.run({ succeeded: true, content: 'incomplete', unnamed: 'wait' }, this.answer?.result);
  }

  /** The end of a streamed answer, until which the handler may write. */
  streamEnded(): MaybePromise<unknown> {
    const succeeded = this.leftWith! < 400;
    return this.run({ succeeded, content: 'stream', unnamed: 'report' }, this.answer?.result);
  }

  /** Work has ended after the answer left, and may have committed or rolled back. */
  ended({ failed, result }: Ending): MaybePromise<unknown> {
    const { leftWith, answer } = this;
    if (!this.hasLeft || (this.justRan && !failed)) return undefined;
    const hasOwnAnswer = leftWith !== undefined && leftWith < 500 && leftWith !== 408;
    // Any other status may be that of timeout middleware, and says nothing of the handler.
    const succeeded = !hasOwnAnswer || leftWith < 400;
    const readResult = (): unknown => result ?? HANDLER_RESULT.of(this.exchange.req) ?? answer?.result();
    return this.run({ succeeded, content: 'incomplete', unnamed: hasOwnAnswer ? 'report' : 'clear' }, readResult);
  }

  /** Says whether a put was stored. */
  private run(round: Round, result: (() => unknown) | undefined): MaybePromise<boolean> {
    this.takeHeads();
    // After a timeout, the end of the handler is news however soon it comes.
    this.justRan = round.succeeded || !TIMEOUT_STATUSES.includes(this.leftWith!);
    atEndOfTask(() => (this.justRan = false));
    const drafts = new Map(this.steps.map(({ core }) => [core, new Draft()]));
    for (const step of this.steps) {
      const draft = drafts.get(step.core)!;
      step.context.answered(this.leftWith, result);
      try {
        step.addTo(draft, round);
      } catch (error) {
        step.core.reportFault(error);
        draft.dropPuts().evictAll();
      }
    }
    return commitInOrder([...drafts], (core, draft) => this.commit(core, draft));
  }

  /** A put's value may come from what outer middleware has read, so its ticket dates from the request's arrival. */
  private takeTickets(core: Core): MaybePromise<void> {
    const puts = this.puts.filter((step) => step.core === core);
    if (puts.length === 0) return undefined;
    return andThen(core.ticket(true), (now) => {
      const atArrival = now && core.backdate(now, this.beginning);
      const ownChanges = this.evictedBefore.get(core) ?? 0;
      // The puts come after this request's own evictions, and must not take those for another's write.
      const isAlone = now && atArrival?.epoch === now.epoch && atArrival.position + ownChanges === now.position;
      for (const step of puts) step.ticket = isAlone ? now : atArrival;
    });
  }

  private noteTransaction(core: Core): void {
    const transaction = core.shared.transactions.current();
    if (transaction)
      this.transactions.set(core, (this.transactions.get(core) ?? new Set<Transaction>()).add(transaction));
  }

  private commit(core: Core, draft: Draft): MaybePromise<Committed> {
    const { req, pattern } = this.exchange;
    this.noteTransaction(core);
    for (const transaction of this.transactions.get(core) ?? []) {
      if (transaction.failed) draft.dropPuts();
      // The answer may leave before a transaction around the request ends, so this evicts both now and then.
      if (transaction.open) void transaction.hold(core, draft.dropPuts());
    }
    const own = core.tracks && ARRIVAL.of(req)?.reads ? readsOf(req, this.beginning) : undefined;
    return andThen(vouchForPuts(core, draft, own), () => core.commit(draft, `${req.method} ${pattern ?? '*'}`));
  }
}
