import type { ServerResponse } from 'node:http';
import { findLeader, type Lookup, reportFailedRefresh } from '../../cache/load.js';
import { after } from '../../support/clock.js';
import { orElse } from '../../support/maybe.js';
import { onClose } from '../exchange.js';
import { copyRequest, type RequestTemplate, templateOf } from '../request/copy/request-copy.js';
import { type CachedRequest, type Refresh, REFRESH } from './cached-request.js';

/** A refresh may take longer than anyone would wait for it. One that takes this long too is cut off. */
const MAX_REFRESH_MS = 600_000;

/** Has the entry reloaded behind the response. False if no faithful copy of the request can be made. */
export function startRefresh({ route, exchange, target }: CachedRequest, { ticket, variant }: Lookup): boolean {
  const { core, life } = route;
  const slot = `refresh\n${variant}`;
  if (findLeader(core, target.key, slot)) return true;
  const template = templateOf(exchange.req, exchange.res, exchange.url);
  if (!template) return false;
  const pendingLoad = core.pendingLoads.start(target.key, slot, ticket, [], life.waitTimeout);
  const refresh: Refresh = { route, reached: false };
  const cancelReport = after(core.clock, life.waitTimeout, () => {
    const message =
      'the handler has not responded within waitTimeout, so another refresh may start. If it is only slow, raise waitTimeout';
    reportFailedRefresh(core, new Error(message));
  });
  sendAgain(template, refresh, Math.max(life.waitTimeout, MAX_REFRESH_MS), (problem) => {
    cancelReport();
    pendingLoad.finish({ reason: undefined });
    if (problem) reportFailedRefresh(core, refresh.error ?? problem);
  });
  return true;
}

/**
 * Sends a copy of a request through the whole application, on a response of its own. Handlers close over their
 * request and response, so this is the one way to run any of them again without touching the client's.
 */
export function sendAgain(
  template: RequestTemplate,
  refresh: Refresh,
  ms: number,
  onEnd: (problem: unknown, res: ServerResponse) => void,
): void {
  const { core, background } = refresh.route;
  const copy = background.runInAsyncScope(() => copyRequest(template));
  const { req, res } = copy;
  REFRESH.set(req, refresh);
  let hasEnded = false;
  const end = (problem?: unknown): void => {
    if (hasEnded) return;
    hasEnded = true;
    cancelTimer();
    copy.close();
    onEnd(problem, res);
  };
  const cancelTimer = after(core.clock, ms, () => end(new Error('the handler did not respond in time')));
  for (const emitter of [req, res, req.socket]) emitter.on('error', end);
  onClose(res, () => end(new Error('the response broke off')));
  res.once('finish', () => {
    const who = refresh.reached ? 'the handler' : 'outer middleware';
    const failed = res.statusCode >= 500 || (!refresh.reached && res.statusCode >= 300);
    end(failed && new Error(`${who} responded ${res.statusCode}`));
  });
  background.runInAsyncScope(() => setImmediate(() => hasEnded || orElse(copy.send, end)));
}
