import { refreshFailed } from '../../cache/load.js';
import { after } from '../../support/clock.js';
import { orElse } from '../../support/maybe.js';
import { onClose } from '../exchange.js';
import { copyRequest } from '../request/request-copy.js';
import type { Lookup } from './variants.js';
import { REFRESH, type Visit } from './visit.js';

/**
 * Sends a copy of the request through the whole application, on a response of its own. Handlers close over their
 * request and response, so this is the one way to run any of them again without touching the client's.
 * False if no faithful copy can be made.
 */
export function startRefresh({ route, exchange, target }: Visit, { ticket, variant }: Lookup): boolean {
  const { core, life } = route;
  const slot = `refresh\n${variant}`;
  if (core.flights.find(target.key, slot)) return true;
  const copy = route.background.runInAsyncScope(() => copyRequest(exchange));
  if (!copy) return false;
  const { req, res } = copy;
  const flight = core.flights.start(target.key, slot, ticket, [], life.waitTimeout);
  const refresh = REFRESH.set(req, { route, reached: false });

  const end = (problem?: unknown): void => {
    if (flight.landed) return;
    flight.land();
    cancelTimer();
    copy.close();
    if (problem) refreshFailed(core, refresh.error ?? problem);
  };
  const cancelTimer = after(core.clock, life.waitTimeout, () => end(new Error('the handler did not answer in time')));
  for (const emitter of [req, res, req.socket]) emitter.on('error', end);
  onClose(res, () => end(new Error('the answer broke off')));
  res.once('finish', () => {
    const who = refresh.reached ? 'the handler' : 'outer middleware';
    const failed = res.statusCode >= 500 || (!refresh.reached && res.statusCode >= 300);
    end(failed && new Error(`${who} answered ${res.statusCode}`));
  });
  route.background.runInAsyncScope(() => setImmediate(() => flight.landed || orElse(copy.send, end)));
  return true;
}
