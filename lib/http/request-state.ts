import type { IncomingMessage } from 'node:http';

/** Marks the request of a background refresh. */
export interface Refresh {
  readonly route: object;
  /** Whether it got through outer middleware to the route. */
  reached: boolean;
  error?: unknown;
}

/** What the keepfresh middlewares of one request know of each other. */
export interface RequestState {
  recorder?: { stepAside(): void };
  write?: object;
  /** Set on the request that a background refresh makes. */
  refresh?: Refresh;
  /** Set if the request came through `withEarlyHits`. */
  early?: object;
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
