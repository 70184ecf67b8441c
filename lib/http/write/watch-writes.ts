import type { IncomingMessage, ServerResponse } from 'node:http';
import { after, systemClock } from '../../support/clock.js';
import { activity } from '../../verify/activity.js';
import { senders } from '../../verify/senders.js';
import { onClose, TIMEOUT_STATUSES } from '../exchange.js';
import { Gate, type Hold } from '../gate.js';
import { ROUTE_PATTERN, WATCHED_WRITE } from '../request-state.js';
import { ARRIVALS, watchArrivals, WRITE_ARRIVALS } from '../request/arrival.js';
import { SilentSocket } from '../request/copy/silent-socket.js';
import { expressPatternOf } from '../request/express-pattern.js';

/** For how long a handler is taken to work on, when its client has gone or it has timed out. */
const LINGER_MS = 10_000;

/** From now on, `verify` knows of each request that may write, whether or not it meets keepfresh's middleware. */
export function watchWriteRequests(): void {
  watchArrivals();
  ARRIVALS.unsubscribe(onArrival);
  ARRIVALS.subscribe(onArrival);
  WRITE_ARRIVALS.unsubscribe(onWriteArrival);
  WRITE_ARRIVALS.subscribe(onWriteArrival);
}

/** At a share, only the copies for checks and refreshes are followed, so that clients' requests pay for no async context. */
function onArrival(message: unknown): void {
  const { req, res } = message as { req: IncomingMessage; res: ServerResponse };
  if (!activity.sweeps && !(req.socket instanceof SilentSocket)) return;
  const sender = senders.open();
  senders.enter(sender);
  onClose(res, () => senders.close(sender));
}

/** A request that a handler or a check has sent is a part of their work. It is a write only if it reaches `evict` or `put`. */
function onWriteArrival(message: unknown): void {
  const { req, res } = message as { req: IncomingMessage; res: ServerResponse };
  if (!senders.hasSent(req.socket)) watchWrite(req, res);
}

/** It must come before any other hold on the response, so that it runs last. */
export function watchWrite(req: IncomingMessage, res: ServerResponse): void {
  if (activity.isWatched && !WATCHED_WRITE.of(req)) WATCHED_WRITE.set(req, new WatchedWrite(req, res));
}

/** Counts as a write until its response leaves. Under `'all'`, it holds that response until the entries have been checked. */
class WatchedWrite implements Hold {
  private active = true;
  private readonly endWrite = activity.beginWrite();
  private readonly method: string;

  constructor(
    private readonly req: IncomingMessage,
    private readonly res: ServerResponse,
  ) {
    this.method = req.method!;
    if (activity.sweeps) Gate.of(req, res).hold(this);
    onClose(res, () => void this.finish(res.writableEnded));
  }

  dismiss(): void {
    this.active = false;
    void this.endWrite();
  }

  beforeLeaving(_status: number, isComplete: boolean): Promise<void> | undefined {
    return this.active && isComplete ? this.finish(true).then(() => activity.sweep()) : undefined;
  }

  private async finish(hasResponded: boolean): Promise<void> {
    if (!this.active) return;
    this.active = false;
    activity.noteRequest(`${this.method} ${patternOf(this.req) ?? '*'}`);
    if (hasResponded && !TIMEOUT_STATUSES.includes(this.res.statusCode)) await this.endWrite();
    else after(systemClock, LINGER_MS, () => void this.endWrite());
  }
}

/** Express leaves its route on the request. */
function patternOf(req: IncomingMessage): string | undefined {
  const path = ROUTE_PATTERN.of(req)?.() ?? expressPatternOf(req);
  return path === undefined ? undefined : String(path);
}
