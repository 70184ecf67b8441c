import type { IncomingMessage } from 'node:http';
import type { ParameterizedContext } from 'koa';
import { RequestState, ROUTE_PATTERN } from '../../lib/http/request-state.js';
import { noteArrival } from '../../lib/http/request/arrival.js';
import { koaPatternOf } from './pattern.js';

type Stack = (ctx: ParameterizedContext) => Promise<unknown>;

interface Application {
  handleRequest?: (ctx: ParameterizedContext, stack: Stack) => unknown;
}

/** The point at which all middleware has ended, and Koa is about to send `ctx.body`. */
export interface Departure {
  reached: boolean;
  onReached: (() => void) | undefined;
}

const DEPARTURE = new RequestState<Departure>('koa-departure');
const WATCHED = Symbol.for('keepfresh.koa-watched');

/** Absent for the requests that were under way when the application first met the cache. */
export function departureOf(req: IncomingMessage): Departure | undefined {
  return DEPARTURE.of(req);
}

/** Koa reads `ctx.body` just as middleware does, and has no hook between the two, so the application is given one. */
export function watchApplication(application: object): void {
  const app = application as Application & { [WATCHED]?: true };
  if (app[WATCHED]) return;
  app[WATCHED] = true;
  const handle = app.handleRequest;
  if (!handle) return;
  function handleRequest(this: unknown, ctx: ParameterizedContext, stack: Stack): unknown {
    noteArrival(ctx.req, ctx.res);
    if (ctx.req.method !== 'GET') ROUTE_PATTERN.set(ctx.req, () => koaPatternOf(ctx));
    const departure = DEPARTURE.set(ctx.req, { reached: false, onReached: undefined });
    const reach = (): void => {
      departure.reached = true;
      departure.onReached?.();
    };
    return handle!.call(this, ctx, () => stack(ctx).then(reach));
  }
  app.handleRequest = handleRequest;
}
