import type { IncomingMessage } from 'node:http';

/** One thing that the keepfresh middlewares of a request know in common, across the ESM and CommonJS builds too. */
export class RequestState<T> {
  private readonly name: symbol;

  constructor(name: string) {
    this.name = Symbol.for(`keepfresh@0.3.${name}`);
  }

  of(req: IncomingMessage): T | undefined {
    return (req as unknown as Record<symbol, T>)[this.name];
  }

  set(req: IncomingMessage, value: T): T {
    (req as unknown as Record<symbol, T>)[this.name] = value;
    return value;
  }
}

/** The recording of a `cacheable` further out, which gives way to any declaration inside it. */
export const OUTER_RECORDING = new RequestState<{ stepAside(): void }>('recording');

/** The value of a controller's handler, which a status such as 204 does not send. */
export const HANDLER_RESULT = new RequestState<unknown>('result');

/** Gives the pattern of the route that a write has come to, where the framework does not leave that on the request. */
export const ROUTE_PATTERN = new RequestState<() => unknown>('route-pattern');

/** Set while `verify` takes the request for a write. A POST that turns out to be a cached read dismisses that. */
export const WATCHED_WRITE = new RequestState<{ dismiss(): void }>('watched-write');
