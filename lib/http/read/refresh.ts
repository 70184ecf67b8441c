import { refreshFailed } from '../../cache/values/load.js';
import { after } from '../../support/clock.js';
import { orElse } from '../../support/maybe.js';
import { onClose } from '../exchange.js';
import { copyRequest, type RequestTemplate, templateOf } from '../request/copy/request-copy.js';
import type { Lookup } from './variants.js';
import { type Refresh, REFRESH, type Visit } from './visit.js';

/** Has the entry reloaded behind the answer. False if no faithful copy of the request can be made. */
export function startRefresh({ route, exchange, target }: Visit, { ticket, variant }: Lookup): boolean {
  const { core, life } = route;
  const slot = `refresh\n${variant}`;
  if (core.pendingLoads.find(target.key, slot)) return true;
  const template = templateOf(exchange.req, exchange.res, exchange.url);
  if (!template) return false;
  const pendingLoad = core.pendingLoads.start(target.key, slot, ticket, [], life.waitTimeout);
  const refresh: Refresh = { route, reached: false };
  sendAgain(template, refresh, (problem) => {
    pendingLoad.finish();
    if (problem) refreshFailed(core, refresh.error ?? problem);
  });
  return true;
}

/**
 * Sends a copy of a request through the whole application, on a response of its own. Handlers close over their
 * request and response, so this is the one way to run any of them again without touching the client's.
 */
export function sendAgain(template: RequestTemplate, refresh: Refresh, onEnd: (problem?: unknown) => void): void {
  const { core, life, background } = refresh.route;
  const copy = background.runInAsyncScope(() => copyRequest(template));
  const { req, res } = copy;
  REFRESH.set(req, refresh);
  let hasEnded = false;
  const end = (problem?: unknown): void => {
    if (hasEnded) return;
    hasEnded = true;
    cancelTimer();
    copy.close();
    onEnd(problem);
  };
  const cancelTimer = after(core.clock, life.waitTimeout, () => end(new Error('the handler did not answer in time')));
  for (const emitter of [req, res, req.socket]) emitter.on('error', end);
  onClose(res, () => end(new Error('the answer broke off')));
  res.once('finish', () => {
    const who = refresh.reached ? 'the handler' : 'outer middleware';
    const failed = res.statusCode >= 500 || (!refresh.reached && res.statusCode >= 300);
    end(failed && new Error(`${who} answered ${res.statusCode}`));
  });
  background.runInAsyncScope(() => setImmediate(() => hasEnded || orElse(copy.send, end)));
}
