import type { Core } from '../../cache/core/core.js';
import { andThen } from '../../support/maybe.js';
import type { EvictRule } from '../declarations/evict-rule.js';
import type { PutRule } from '../declarations/put-rule.js';
import { type Exchange, onClose, type Pending } from '../exchange.js';
import { OUTER_RECORDING, RequestState, ROUTE_PATTERN } from '../request-state.js';
import { ARRIVAL } from '../request/arrival.js';
import { sendBytes } from '../response/capture/node-response.js';
import { ResponseCapture } from '../response/capture/response-capture.js';
import { AnswerObserver } from './answer-observer.js';
import { ExitObserver } from './exit-observer.js';
import { watchWrite } from './watch-writes.js';
import { Write } from './write.js';

const WRITE = new RequestState<Write>('write');

/** Adds a rule to the request's write, and runs the handler. */
export function beginWrite(rule: EvictRule | PutRule, exchange: Exchange): Pending {
  OUTER_RECORDING.of(exchange.req)?.stepAside();
  const write = WRITE.of(exchange.req) ?? startWrite(rule.core, exchange);
  const steps = write.steps.length;
  return andThen(write.add(rule, exchange), () =>
    write.steps.length === steps ? exchange.pass() : exchange.observe(new AnswerObserver(write, exchange, rule.core)),
  );
}

function startWrite(core: Core, exchange: Exchange): Write {
  const { req, res } = exchange;
  // A GET with an `evict` of its own was not known for a write when it arrived.
  watchWrite(req, res);
  if (!ROUTE_PATTERN.of(req)) ROUTE_PATTERN.set(req, () => exchange.pattern);
  const write = WRITE.set(req, new Write(exchange));
  const writers = ARRIVAL.of(req)?.writers;
  const exit = new ExitObserver(write, res, core, writers !== undefined || !Object.hasOwn(res, 'end'));
  new ResponseCapture(res, exit, sendBytes, writers);
  // Middleware that has kept Node's own methods can answer past the capture.
  onClose(res, () => write.hasLeft || exit.abort());
  return write;
}
