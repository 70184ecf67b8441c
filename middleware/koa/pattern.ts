import { joinPattern, UNKNOWN_MOUNT } from '../../lib/http/request/route-pattern.js';

interface Layer {
  readonly methods: readonly string[];
  /** With the prefixes of its router and of those around it. */
  readonly path: unknown;
  match(path: string): boolean;
  captures(path: string): readonly unknown[];
}

/** What `@koa/router` and koa-mount leave on a context. */
interface RoutedContext {
  readonly url: string;
  readonly originalUrl: string;
  readonly _matchedRoute?: unknown;
  readonly matched?: readonly Layer[];
  readonly captures?: readonly unknown[];
  /** Only that of the last mount that the request entered, even if it has left that again. */
  readonly mountPath?: unknown;
}

/** Nested mounts look like middleware that cuts an id off the URL, so a route gets only this many names from them. */
const MAX_NESTED_MOUNTS = 4;

const known = new WeakMap<Layer, { readonly patterns: Map<string, string>; nested: number }>();

/** Names the route that a request has reached, with its mount path. */
export function koaPatternOf(context: object): string | undefined {
  const ctx = context as RoutedContext;
  const { _matchedRoute: path, matched, mountPath } = ctx;
  if (path === undefined || !matched) return undefined;
  for (let index = matched.length - 1; index >= 0; index--) {
    const layer = matched[index]!;
    // Inside `router.use`, the path is that of the middleware's own layer, which is no route.
    if (layer.path !== path || layer.methods.length === 0) continue;
    return typeof mountPath === 'string' ? mountedPattern(ctx, layer, mountPath) : String(path);
  }
  return undefined;
}

function mountedPattern(ctx: RoutedContext, layer: Layer, mountPath: string): string {
  const innermost = mountPath.endsWith('/') ? mountPath.slice(0, -1) : mountPath;
  const mount = mountOf(ctx, layer, innermost);
  let names = known.get(layer);
  if (!names) {
    names = { patterns: new Map(), nested: 0 };
    known.set(layer, names);
  }
  let pattern = names.patterns.get(mount);
  if (pattern !== undefined) return pattern;
  if (mount !== '' && mount !== innermost) {
    if (names.nested === MAX_NESTED_MOUNTS)
      return joinPattern(UNKNOWN_MOUNT + (mount.endsWith(innermost) ? innermost : ''), layer.path);
    names.nested++;
  }
  pattern = joinPattern(mount, layer.path);
  names.patterns.set(mount, pattern);
  return pattern;
}

/** The start of the client's path that the router did not see. koa-mount matches it exactly, so it has one spelling. */
function mountOf({ url, originalUrl, captures = [] }: RoutedContext, layer: Layer, innermost: string): string {
  if (originalUrl.length === innermost.length + url.length && originalUrl.startsWith(innermost)) return innermost;
  const path = originalUrl.split('?', 1)[0]!;
  for (let at = 0; at <= path.length; at++) {
    if (at < path.length && path[at] !== '/') continue;
    const rest = path.slice(at) || '/';
    if (layer.match(rest) && layer.captures(rest).every((value, index) => value === captures[index]))
      return path.slice(0, at);
  }
  // Middleware has rewritten the URL.
  return innermost;
}
