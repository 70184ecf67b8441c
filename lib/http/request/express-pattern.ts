/**
 * Names an Express route with its mount path, such as `/users/:userId/posts/:id`.
 *
 * `req.baseUrl` holds what the client sent, so it would give one name for each id and spelling. The name is made from
 * the declarations instead: the routers are searched once for each route, and a request only picks among the results.
 */
import type { IncomingMessage } from 'node:http';
import { ARRIVAL } from './arrival.js';
import { joinPattern, UNKNOWN_MOUNT } from './route-pattern.js';

interface Route {
  readonly path: unknown;
}

interface Application {
  readonly parent?: Application;
  readonly lazyrouter?: unknown;
  readonly _router?: { readonly stack: readonly Layer[] };
  readonly router?: { readonly stack: readonly Layer[] };
  readonly stack?: readonly Layer[];
}

type Matcher = (path: string) => false | { readonly path: string; readonly params: Record<string, unknown> };

interface Layer {
  readonly name: string;
  readonly route?: Route;
  readonly handle: Application;
  /** Express 4 keeps only the compiled path. */
  readonly regexp?: RegExp & { readonly fast_slash?: boolean };
  readonly keys?: readonly { readonly name: string | number }[];
  /** Express 5 has a matcher for each path, and from 5.3 on the paths too. */
  readonly matchers?: readonly Matcher[];
  readonly rawPath?: unknown;
  readonly slash?: boolean;
}

/** One path of one `use()`. */
interface Mount {
  /** The start of the path that it matches. */
  match(path: string): string | undefined;
  name(matched: string): string;
}

/** One way from the outermost application to a route. */
interface Way {
  readonly mounts: readonly Mount[];
  pattern?: string;
}

interface KnownRoute {
  readonly app: Application | undefined;
  readonly ways: readonly Way[];
  readonly own: string;
  readonly underUnknownMount: string;
  /** The last request's, which the next is likely to repeat. */
  baseUrl?: string;
  pattern?: string;
}

type Request = IncomingMessage & { route?: Route; app?: Application; baseUrl?: string; originalUrl?: string };

const known = new WeakMap<Route, KnownRoute>();

export function expressPatternOf(message: IncomingMessage): string | undefined {
  const req = message as Request;
  const { route, app, baseUrl = '' } = req;
  if (route?.path === undefined) return undefined;
  let found = known.get(route);
  if (!found || found.app !== app) {
    found = search(req, route, found);
    known.set(route, found);
  }
  if (found.baseUrl === baseUrl) return found.pattern;

  for (const way of found.ways) {
    if (follow(way, baseUrl, route) !== '') continue;
    found.baseUrl = baseUrl;
    found.pattern = way.pattern;
    return way.pattern;
  }
  // After `next()` or an error, Express has reset `baseUrl` and left `route`.
  const path = (req.originalUrl ?? '').split('?', 1)[0]!;
  const way = found.ways.find((each) => follow(each, path, route) !== undefined);
  return way?.pattern ?? (baseUrl === '' ? found.own : found.underUnknownMount);
}

/** Returns what the mounts leave of the path, if they match it. The first match names the way. */
function follow(way: Way, path: string, route: Route): string | undefined {
  let [rest, name] = [path, ''];
  for (const mount of way.mounts) {
    const matched = mount.match(rest || '/');
    if (matched === undefined) return undefined;
    if (way.pattern === undefined) name += mount.name(matched).replace(/(?<!\\)\/$/, '');
    rest = rest.slice(matched.length - Number(matched.endsWith('/')));
  }
  way.pattern ??= joinPattern(name, route.path);
  return rest;
}

function search(req: Request, route: Route, earlier: KnownRoute | undefined): KnownRoute {
  const apps: Application[] = [];
  for (let app = req.app; app && !apps.includes(app); app = app.parent) apps.unshift(app);
  // An application that is mounted on a router has no `parent`, but the server may lead to it.
  const listeners = (ARRIVAL.of(req)?.server?.listeners('request') ?? []) as Application[];
  const ways = [...new Set([...listeners, ...apps.slice(0, 1)])]
    .flatMap((root) => mountsTo(route, root, apps, []))
    .map((mounts) => ({ mounts }));
  return {
    app: req.app,
    // An error takes the request out of the sub-application in which the route was found before.
    ways: ways.length > 0 ? ways : (earlier?.ways ?? []),
    own: joinPattern('', route.path),
    underUnknownMount: joinPattern(UNKNOWN_MOUNT, route.path),
  };
}

/** `apps` are the request's applications, outermost first. `above` stops a router that is mounted on itself. */
function mountsTo(route: Route, owner: Application, apps: Application[], above: Application[]): Mount[][] {
  if (above.includes(owner)) return [];
  return layersOf(owner).flatMap((layer) => {
    if (layer.route) return layer.route === route ? [[]] : [];
    // Express hides a sub-application in a closure, so any such layer may lead to the request's next one.
    const inner = layer.name === 'mounted_app' ? apps.find(({ parent }) => parent === owner) : layer.handle;
    const ways = inner ? mountsTo(route, inner, apps, [...above, owner]) : [];
    if (ways.length === 0 || layer.slash || layer.regexp?.fast_slash) return ways;
    return mountsOf(layer).flatMap((mount) => ways.map((way) => [mount, ...way]));
  });
}

function layersOf(owner: Application): readonly Layer[] {
  // Express 4 throws when `app.router` is read.
  const layers = owner.stack ?? (owner.lazyrouter ? owner._router : owner.router)?.stack;
  return Array.isArray(layers) ? (layers as Layer[]) : [];
}

function mountsOf({ regexp, keys = [], matchers = [], rawPath }: Layer): Mount[] {
  if (regexp) return mountsOfRegExp(regexp, keys);
  const paths = [rawPath].flat() as (string | RegExp | undefined)[];
  return matchers.map((matcher, index) => ({
    match: (path) => tryMatch(matcher, path)?.path,
    name(matched) {
      const path = paths[index];
      if (path === undefined) return nameByProbing(matcher, matched);
      return typeof path === 'string' ? path : nameOfRegExp(path.source);
    },
  }));
}

/** How Express 4 ends each path of a `use()`. */
const MOUNT_END = String.raw`\/?(?=\/|$)`;
/** What it makes of `:name`, with the slash before it if that is inside the group. */
const PARAMETER = /\(\?:(\\[/.])?\((?!\?)(?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)\)/g;

function mountsOfRegExp(regexp: RegExp, keys: NonNullable<Layer['keys']>): Mount[] {
  const names = keys.map(({ name }) => name);
  const sources = regexp.source.replaceAll(`${MOUNT_END}|`, `${MOUNT_END}\n`).split('\n');
  return sources.map((source) => {
    const own = new RegExp(source, regexp.flags.replace(/[gy]/g, ''));
    const path = source
      .slice(1, -MOUNT_END.length)
      .replace(PARAMETER, (_, before: string = '') => `${before}:${names.shift()}`)
      .replace(/\\([/.-])/g, '$1');
    const name = source.endsWith(MOUNT_END) ? path : nameOfRegExp(source);
    return { match: (text) => own.exec(text)?.[0], name: () => name };
  });
}

function nameOfRegExp(source: string): string {
  return `/(${source})`;
}

/** Express 5.0 to 5.2 keep no path. A segment is a parameter if the mount still matches with a character added to it. */
function nameByProbing(matcher: Matcher, matched: string): string {
  const params = tryMatch(matcher, matched)?.params ?? {};
  if (matcher.name === 'regexpMatcher' || Object.values(params).some(Array.isArray)) return UNKNOWN_MOUNT;
  return matched.replace(/[^/]+/g, (segment, start: number) => {
    const names = new Set<string>();
    for (let at = start; at <= start + segment.length; at++) {
      const probed = tryMatch(matcher, `${matched.slice(0, at)}~${matched.slice(at)}`);
      if (probed?.path.length !== matched.length + 1) continue;
      for (const name in probed.params) if (probed.params[name] !== params[name]) names.add(`:${name}`);
    }
    return [...names].join('') || segment.toLowerCase();
  });
}

/** A matcher throws on a parameter that it cannot decode. */
function tryMatch(matcher: Matcher, path: string): Exclude<ReturnType<Matcher>, false> | undefined {
  try {
    return matcher(path) || undefined;
  } catch {
    return undefined;
  }
}
