import type { IncomingMessage } from 'node:http';
import type { EarlyHits } from './early.js';
import type { Recorder } from './recorder.js';
import type { Refresh } from './refresh.js';
import type { Write } from './write.js';

/** What the keepfresh middlewares of one request know of each other. */
export interface RequestState {
  recorder?: Recorder;
  write?: Write;
  /** Set on the request that a background refresh makes. */
  refresh?: Refresh;
  /** Set if the request came through `withEarlyHits`. */
  early?: EarlyHits;
  /** The value of a controller's handler, which a status such as 204 does not send. */
  result?: unknown;
}

const STATE: unique symbol = Symbol.for('keepfresh.request');

type Carrier = IncomingMessage & { [STATE]?: RequestState };

export function peekState(req: IncomingMessage): RequestState | undefined {
  return (req as Carrier)[STATE];
}

export function stateOf(req: IncomingMessage): RequestState {
  return ((req as Carrier)[STATE] ??= {});
}
