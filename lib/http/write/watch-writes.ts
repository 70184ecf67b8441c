import type { IncomingMessage, ServerResponse } from 'node:http';
import { after, systemClock } from '../../support/clock.js';
import { DEFAULT_MAX_BODY_SIZE } from '../../support/limits.js';
import { noop } from '../../support/maybe.js';
import { activity } from '../../verify/activity.js';
import { type Finish, leave, type Observer } from '../answer.js';
import { onClose } from '../exchange.js';
import { ROUTE_PATTERN, WATCHED_WRITE } from '../request-state.js';
import { ARRIVAL, watchArrivals, WRITE_ARRIVALS } from '../request/arrival.js';
import { sendBytes } from '../response/capture/node-response.js';
import { ResponseCapture } from '../response/capture/response-capture.js';
import { TIMEOUT_STATUSES } from './write.js';

/** For how long a handler is taken to work on, when its client has gone or it has timed out. */
const LINGER_MS = 10_000;

/** From now on, `verify` knows of each request that may write, whether or not it meets keepfresh's middleware. */
export function watchWriteRequests(): void {
  watchArrivals();
  WRITE_ARRIVALS.unsubscribe(onArrival);
  WRITE_ARRIVALS.subscribe(onArrival);
}

function onArrival(message: unknown): void {
  const { req, res } = message as { req: IncomingMessage; res: ServerResponse };
  watchWrite(req, res);
}

/** It must come before any other capture on the response, so that it has the answer last. */
export function watchWrite(req: IncomingMessage, res: ServerResponse): void {
  if (activity.isWatched && !WATCHED_WRITE.of(req)) WATCHED_WRITE.set(req, new WatchedWrite(req, res));
}

/** Counts as a write until its answer leaves. Under `'all'`, it holds that answer until the entries have been checked. */
class WatchedWrite implements Observer {
  active = true;
  readonly headed = noop;
  readonly released = noop;
  readonly chunk = noop;
  readonly abort = noop;
  readonly fault = noop;
  private readonly endWrite = activity.beginWrite();
  private readonly method: string;

  constructor(
    private readonly req: IncomingMessage,
    private readonly res: ServerResponse,
  ) {
    this.method = req.method!;
    if (activity.sweeps) new ResponseCapture(res, this, sendBytes, ARRIVAL.of(req)?.writers);
    onClose(res, () => void this.finish(res.writableEnded));
  }

  dismiss(): void {
    this.active = false;
    void this.endWrite();
  }

  /** With a length, the client has its answer at the last byte and not at the end. */
  gathers(bytes: number): boolean {
    return this.res.hasHeader('content-length') && bytes <= DEFAULT_MAX_BODY_SIZE;
  }

  async whole(): Promise<Finish> {
    await this.end();
    return leave;
  }

  open(): Finish {
    return leave;
  }

  async end(): Promise<void> {
    if (!this.active) return;
    await this.finish(true);
    await activity.sweep();
  }

  private async finish(isAnswered: boolean): Promise<void> {
    if (!this.active) return;
    this.active = false;
    activity.noteRequest(`${this.method} ${patternOf(this.req) ?? '*'}`);
    if (isAnswered && !TIMEOUT_STATUSES.includes(this.res.statusCode)) await this.endWrite();
    else after(systemClock, LINGER_MS, () => void this.endWrite());
  }
}

/** Express leaves its route on the request. */
function patternOf(req: IncomingMessage): string | undefined {
  const path = ROUTE_PATTERN.of(req)?.() ?? (req as { route?: { path?: unknown } }).route?.path;
  return path === undefined ? undefined : String(path);
}
