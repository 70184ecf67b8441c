/*
 * A request's write. All its declarations are steps of one `Write` (cache/write.ts), which holds the response at the gate.
 * A handler does not always end before its response does, so the steps run whenever one of these is seen:
 *
 *     event                              counts as a success   puts      a name that cannot be made
 *     the response is about to leave     by its status         store     clears the cache
 *     a streamed response ends           by its status         evict     clears the cache
 *     the client leaves first            yes                   evict     waits: the handler may yet give it
 *     work ends after the response left  unless it was a 4xx   evict     clears the cache
 */
import type { IncomingMessage } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import { Write } from '../../cache/write.js';
import { ChangeSet } from '../../cache/writes/change-set.js';
import { type Key, toKey } from '../../keys/key.js';
import { atEndOfTask } from '../../support/clock.js';
import { refuse } from '../../support/result.js';
import type { Reads } from '../../tracking/reads.js';
import type { EvictRule } from '../declarations/evict-rule.js';
import type { PutRule } from '../declarations/put-rule.js';
import { type Exchange, onClose, TIMEOUT_STATUSES } from '../exchange.js';
import { Gate, type Hold } from '../gate.js';
import { forwarded, hasCacheStatus, METHOD, setCacheStatus } from '../protocol/cache-status.js';
import type { Ending } from '../recording.js';
import { HANDLER_RESULT, OUTER_RECORDING, RequestState, ROUTE_PATTERN } from '../request-state.js';
import { ARRIVAL, readsOf, startTimeOf } from '../request/arrival.js';
import { Context } from '../request/context.js';
import { RequestWatch } from '../request/request-watch.js';
import { describesResource, PutStep, type RouteOutcome, type RouteStep } from './put-step.js';
import { watchWrite } from './watch-writes.js';
import { type HandlerResponse, type RecordedWrite, WriteRecorder } from './write-recorder.js';

const WRITE = new RequestState<RouteWrite>('write');

/** Adds a declaration to the request's write, and runs the handler. */
export async function beginWrite(rule: EvictRule | PutRule, exchange: Exchange): Promise<void> {
  const { req } = exchange;
  const { core } = rule;
  OUTER_RECORDING.of(req)?.stepAside();
  const write = WRITE.of(req) ?? WRITE.set(req, new RouteWrite(core, exchange));
  const context = new Context(exchange);
  const stepOf = (): RouteStep | undefined => {
    if (!('eviction' in rule)) return new PutStep(rule, context);
    return rule.eviction.when !== 'before' || rule.eviction.holds(core, context) ? evictStep(rule, context) : undefined;
  };
  // An outer `put` may be recording what the handler reads, and this is not the handler.
  const watch = RequestWatch.of(req);
  const step = watch ? watch.aside(stepOf) : stepOf();
  if (!step) return exchange.pass();
  await write.add(step);
  return exchange.record(write.newRecorder(exchange));
}

/**
 * For a handler that has saved a record and will put only what it reads back next. Gives the cache of its declarations,
 * or nothing if it has none.
 */
export async function evictBeforeReadBack(
  req: IncomingMessage,
  key: Key,
  tags: readonly string[],
): Promise<Core | undefined> {
  const write = WRITE.of(req);
  const core = write?.steps.at(-1)?.core;
  if (core)
    await write.write.evictBeforeReadBack(core, new ChangeSet().evictKeys([toKey(key, core.classes)]).evictTags(tags));
  return core;
}

function evictStep({ core, eviction }: EvictRule, context: Context): RouteStep {
  const targets = eviction.begin(core, context);
  const { when, hasDefaultWhen } = eviction;
  return {
    core,
    context,
    needsResult: eviction.late,
    evictEarly: (changes) => void (when === 'before' && targets.addTo(changes, context)),
    addTo(changes, { succeeded, mayHaveCommitted, ifNamingFails }) {
      if (when === 'before') return void targets.addTo(changes, context, ifNamingFails);
      if (mayHaveCommitted && hasDefaultWhen) return void targets.addTo(changes, context, 'clear');
      // A condition may need the result, and without one it is not asked.
      const isDue =
        ifNamingFails === 'report' ? eviction.dueAfter(core, context, succeeded) : succeeded || when === 'always';
      if (isDue) targets.addTo(changes, context, ifNamingFails);
    },
  };
}

class RouteWrite implements Hold, RecordedWrite {
  readonly steps: RouteStep[] = [];
  readonly write: Write<RouteOutcome>;
  private readonly gate: Gate;
  private recorder: WriteRecorder | undefined;
  private response: HandlerResponse | undefined;
  /** Whether the response has left, or the client has. */
  private hasLeft: boolean;
  /** The status of the response that has left. */
  private leftWith: number | undefined;
  private hasFailed = false;
  /** True until the turn of the event loop in which the steps last ran is over. No read can have begun since. */
  private justRan = false;

  constructor(
    private readonly core: Core,
    private readonly exchange: Exchange,
  ) {
    const { req, res } = exchange;
    const startTime = startTimeOf(req);
    const reads = (): Reads | undefined => ARRIVAL.of(req)?.reads && readsOf(req, startTime);
    this.write = new Write(() => `${req.method} ${exchange.pattern ?? '*'}`, { startTime, reads });
    this.hasLeft = res.headersSent || res.destroyed;
    // A GET with an `evict` of its own was not known for a write when it arrived.
    watchWrite(req, res);
    if (!ROUTE_PATTERN.of(req)) ROUTE_PATTERN.set(req, () => exchange.pattern);
    this.gate = Gate.of(req, res);
    this.gate.hold(this);
  }

  get puts(): PutStep[] {
    return this.steps.filter((step) => step instanceof PutStep);
  }

  add(step: RouteStep): Promise<void> {
    this.steps.push(step);
    return this.write.add([step]);
  }

  /** Only the innermost declaration's recorder acts, as it is the nearest to the handler. */
  newRecorder(exchange: Exchange): WriteRecorder {
    if (this.recorder) this.recorder.active = false;
    this.recorder = new WriteRecorder(this, exchange, this.core);
    return this.recorder;
  }

  /** Innermost first, as each gives the response back the `Vary` that it had set aside. */
  takeHeaders(): void {
    for (const put of this.puts.reverse()) put.watch.stop();
  }

  responded(response: HandlerResponse): void {
    this.response = response;
    this.write.noteTransactions();
  }

  /** Outer middleware may send in parts what the handler gave whole. */
  wantsWhole(): boolean {
    return this.response?.isWhole ?? false;
  }

  async beforeLeaving(status: number, isComplete: boolean): Promise<void> {
    const { res } = this.exchange;
    const isFirst = this.leftWith === undefined;
    let content = this.response?.content ?? refuse('empty');
    if (this.hasLeft) content = refuse(isFirst ? 'incomplete' : 'stream');
    else if (!describesResource(status)) content = refuse('status');
    else if (this.hasFailed) content = refuse('incomplete');
    else if (!isComplete && content.ok) content = refuse('empty');
    this.hasLeft = true;
    this.leftWith ??= status;

    // A handler that has succeeded may have committed, whatever outer middleware has made of its response.
    const succeeded = this.leftWith < 400 || (this.response !== undefined && this.response.status < 400);
    const mayHaveCommitted = !succeeded && this.leftWith >= 500;
    const ifNamingFails = succeeded && this.leftWith >= 400 ? 'clear' : 'report';
    // The body of an error is not the write's result, though it may have an `id` too.
    const result = mayHaveCommitted ? undefined : this.response?.result;
    const stored = await this.commit({ succeeded, mayHaveCommitted, content, ifNamingFails }, result);
    if (!isFirst) return;

    const put = this.puts[0]?.made;
    const notPut = put?.ok === false ? put.reason : 'overtaken';
    const cacheStatus = put ? forwarded('method', stored ? undefined : notPut) : METHOD;
    this.gate.editHeaders(() => hasCacheStatus(res) || setCacheStatus(res, cacheStatus));
    if (!this.gate.isLowest) onClose(res, () => this.ended({ failed: false }));
  }

  /** The handler may have committed already and never respond, so what can be named is evicted at once. */
  abort(): void {
    this.hasLeft = true;
    void this.commit({ succeeded: true, content: refuse('incomplete'), ifNamingFails: 'wait' }, this.response?.result);
  }

  /** Work for the request has ended, and may have committed or rolled back. */
  ended({ failed, result }: Ending): void {
    const { leftWith, response } = this;
    this.hasFailed ||= failed;
    if (!this.hasLeft || (this.justRan && !failed)) return;
    // Any other status may be that of timeout middleware, and says nothing of the handler.
    const isOwnStatus = leftWith !== undefined && leftWith < 500 && leftWith !== 408;
    const succeeded = !isOwnStatus || leftWith < 400;
    const ownResult = (): unknown => (response && response.status < 500 ? response.result() : undefined);
    const readResult = (): unknown => result ?? HANDLER_RESULT.of(this.exchange.req) ?? ownResult();
    void this.commit(
      { succeeded, content: refuse('incomplete'), ifNamingFails: isOwnStatus ? 'report' : 'clear' },
      readResult,
    );
  }

  /** Says whether a put was stored. */
  private async commit(outcome: RouteOutcome, result: (() => unknown) | undefined): Promise<boolean> {
    // After a timeout, the end of the handler is news however soon it comes.
    this.justRan = outcome.succeeded || !TIMEOUT_STATUSES.includes(this.leftWith!);
    atEndOfTask(() => (this.justRan = false));
    try {
      this.takeHeaders();
      for (const { context } of this.steps) context.responded(this.leftWith, result);
      return (await this.write.commit(outcome)).stored;
    } catch (error) {
      this.core.reportBug(error);
      return false;
    }
  }
}
