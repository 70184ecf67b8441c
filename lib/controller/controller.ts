import type { CacheableOptions, EvictOptions, PutOptions } from '../http/declarations/options.js';
import type { RouteContext } from '../http/request/context.js';
import { KeepfreshError, show } from '../support/errors.js';
import { badOption, checkNames, listOf } from '../support/options.js';

type Method = 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';

type Delimiter = '/' | '.' | '-' | '(' | '?' | '{' | '}' | ':';

type NameAt<Text extends string, Name extends string = ''> = Text extends `${infer First}${infer Rest}`
  ? First extends Delimiter
    ? Name
    : NameAt<Rest, `${Name}${First}`>
  : Name;

type ParamNames<Text extends string> = Text extends `${string}:${infer Rest}` ? NameAt<Rest> | ParamNames<Rest> : never;

/** `{ id: string }` for `'GET /persons/:id'`. */
export type PathParams<Text extends string> = string extends Text
  ? Readonly<Record<string, string>>
  : { readonly [Name in ParamNames<Text>]: string };

export interface HandlerContext<Text extends string = string> extends Omit<
  RouteContext,
  'params' | 'result' | 'status'
> {
  readonly params: PathParams<Text>;
}

export interface ControllerRoute<Text extends string = string> {
  /** Its value is sent as JSON. `null` or `undefined` is 404 on a read, and an empty response on a write. */
  handle(context: HandlerContext<Text>): unknown;
  /** `true` is the default options. Default: not cached. */
  cacheable?: CacheableOptions | boolean;
  put?: PutOptions;
  evict?: EvictOptions | readonly EvictOptions[];
  /** The status of a success. Default: 200, or 204 for a write without a value. */
  status?: number;
  /** The framework's own middleware, such as auth, which runs before the cache. */
  use?: ((...args: never[]) => unknown) | readonly ((...args: never[]) => unknown)[];
}

/** Routes by method and path, as in `'GET /persons/:id'`. */
export type Controller<Texts extends string = string> = { readonly [Text in Texts]: ControllerRoute<Text> };

export interface ParsedRoute extends ControllerRoute {
  readonly method: Method;
  readonly path: string;
  readonly middleware: readonly unknown[];
}

/**
 * Checks a table of routes, and infers the type of each handler's `params` from its path.
 *
 * @example
 * const controller = defineController({
 *   'GET /persons/:id': {
 *     cacheable: { key: '{params.id}' },
 *     handle: ({ params }) => repository.findById(Number(params.id)),
 *   },
 * });
 * routes.mount(app, controller);
 */
export function defineController<Texts extends string>(routes: Controller<Texts>): Controller<Texts> {
  parseController(routes as Controller);
  return routes;
}

export function parseController(routes: Controller): ParsedRoute[] {
  if (typeof routes !== 'object' || routes === null) throw badOption('the controller', routes, 'an object of routes');
  return Object.entries(routes).map(([text, route]) => {
    const [, method, path] = /^(GET|POST|PUT|PATCH|DELETE) +(\/\S*)$/.exec(text) ?? [];
    if (!method || !path) {
      throw new KeepfreshError(
        'KEEPFRESH_BAD_ROUTE',
        `${show(text)} is not a route. Write a method and a path, as in "GET /persons/:id".`,
      );
    }
    const place = `route "${text}"`;
    checkNames(route, ['handle', 'cacheable', 'put', 'evict', 'status', 'use'], place);
    const { status = 200, use = [] } = route;
    if (typeof route.handle !== 'function') throw badOption(`handle of ${place}`, route.handle, 'a function');
    if (!Number.isInteger(status) || status < 200 || status > 399)
      throw badOption(`status of ${place}`, status, 'a status from 200 to 399');
    const middleware = listOf([use].flat(), (item) => typeof item === 'function', `use of ${place}`, 'middleware');
    return { ...route, method: method as Method, path, middleware };
  });
}
