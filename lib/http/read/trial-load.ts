import type { Reason } from '../../cache/monitoring/events.js';
import { NamesBefore } from '../../keys/names-before.js';
import type { Exchange, Pending } from '../exchange.js';
import { isLiveStream } from '../protocol/fields.js';
import type { Head } from '../protocol/head.js';
import { OUTER_RECORDING } from '../request-state.js';
import { targetOf } from '../request/target.js';
import { type Content, resultOf, toStored } from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';
import { BUSY_STATUSES, type Kept, Load } from './load.js';
import { Recorder } from './recorder.js';
import { type Refresh, type Trial, Visit } from './visit.js';

/** A run of the handler for `verify`. It hands its answer to the check, and neither stores nor counts it. */
export class TrialLoad extends Load {
  private constructor(
    visit: Visit,
    private readonly trial: Trial,
  ) {
    const { route, target } = visit;
    const lookup = {
      ticket: { epoch: '', position: 0 },
      now: route.core.clock.now(),
      variant: target.variant,
      entry: undefined,
    };
    super(visit, {
      lookup,
      tags: new NamesBefore(route.tags, target.context, route.core.classes),
      servable: false,
      pendingLoad: undefined,
    });
  }

  /** Runs the handler, if the request has come to the entry that is being checked. */
  static run(route: CachedRoute, exchange: Exchange, refresh: Refresh, trial: Trial): Pending {
    const target = targetOf(route, exchange);
    if (typeof target === 'string' || target.key !== trial.key || target.variant !== trial.baseVariant) {
      // Without an answer, so that a session which outer middleware has taken a message from is not saved.
      return void exchange.req.socket.destroy();
    }
    const visit = new Visit(route, exchange, target, refresh);
    const recorder = new Recorder(visit, new TrialLoad(visit, trial), 'uri-miss');
    OUTER_RECORDING.set(exchange.req, recorder);
    return exchange.observe(recorder);
  }

  /** An answer that would not be stored still shows what this request gets. A failure shows nothing. */
  override refusal(head: Head): Reason | undefined {
    if (head.status >= 500 || BUSY_STATUSES.includes(head.status)) return 'status';
    return isLiveStream(head.get('content-type')) ? 'stream' : undefined;
  }

  override keep(head: Head, content: Content): Kept {
    const { route, target } = this.visit;
    const stored = toStored(head, content, false);
    const context = target.context.answered(stored.status, () => resultOf(stored));
    const isUnstorable =
      super.refusal(head) !== undefined || route.core.attempt('unless', () => route.unless?.(context) ?? false, true);
    this.trial.answered(stored, isUnstorable);
    this.end('unconfirmed');
    return { reason: 'unconfirmed' };
  }

  override end(reason: Reason): void {
    this.outcome = { reason };
  }

  override refuse(reason: Reason): void {
    this.end(reason);
  }
}
