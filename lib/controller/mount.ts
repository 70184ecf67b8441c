import type { Outgoing } from '../http/recording.js';
import type { Exchange } from '../http/exchange.js';
import { hasNoBody } from '../http/protocol/fields.js';
import { HANDLER_RESULT } from '../http/request-state.js';
import { Context } from '../http/request/context.js';
import type { Handler, Rules } from '../http/rules.js';
import { badOption, hasMethods } from '../support/options.js';
import { type Controller, parseController, type ParsedRoute } from './controller.js';

/** An Express app or router, or a `@koa/router`. */
export type Mountable = Record<'get' | 'post' | 'put' | 'patch' | 'delete', (...args: never[]) => unknown>;

export function mount(
  router: Mountable,
  controller: Controller,
  rules: Rules,
  toMiddleware: (handler: Handler) => unknown,
): void {
  if (!hasMethods(router, 'get', 'post', 'put', 'patch', 'delete')) {
    throw badOption('the first argument of mount()', router, 'an Express app or router, or a @koa/router');
  }
  // Every route is checked before the first is added, so that a mistake leaves the router as it was.
  const routes = parseController(controller).map((route) => ({ route, handlers: handlersOf(route, rules) }));
  for (const { route, handlers } of routes) {
    const add = router[route.method.toLowerCase() as keyof Mountable] as (...args: unknown[]) => unknown;
    add.call(router, route.path, ...route.middleware, ...handlers.map(toMiddleware));
  }
}

function handlersOf(route: ParsedRoute, rules: Rules): Handler[] {
  const { cacheable, put, evict = [], method } = route;
  const options = cacheable === true ? {} : cacheable;
  const implied = {
    ...(method === 'POST' && { methods: ['POST'] }),
    ...(route.status && { statuses: [route.status] }),
  };
  return [
    ...[evict].flat().map((each) => rules.evict(each)),
    ...(put ? [rules.put(put)] : []),
    ...(options ? [rules.cacheable({ ...implied, ...options })] : []),
    async (exchange) => exchange.send(await run(route, exchange)),
  ];
}

async function run(route: ParsedRoute, exchange: Exchange): Promise<Outgoing> {
  const value = await route.handle(new Context(exchange));
  HANDLER_RESULT.set(exchange.req, value);
  const absent = value === undefined || value === null;
  if (absent && route.method === 'GET') return json(exchange, 404, { error: 'Not Found' });
  const status = route.status ?? (absent ? 204 : 200);
  if (hasNoBody(status)) return { status };
  return absent ? { status, body: '' } : json(exchange, status, value);
}

function json({ res }: Exchange, status: number, value: unknown): Outgoing {
  res.setHeader('Content-Type', 'application/json; charset=utf-8');
  return { status, result: { value, json: true } };
}
