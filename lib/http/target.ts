import type { Reason } from '../cache/events.js';
import { urlKey } from '../keys/key.js';
import { MAX_KEY_LENGTH, MAX_VARIANT_LENGTH } from '../support/limits.js';
import { hasOriginPrecondition } from './conditional.js';
import { Context } from './context.js';
import type { Exchange } from './exchange.js';
import { selectHeaders } from './fields.js';
import type { Route } from './route.js';
import { isPlainTarget, rewrittenPath, tagOfPath } from './url.js';

/** Where in the cache a request's answer belongs. */
export interface Target {
  readonly context: Context;
  readonly key: string;
  /** The variant by host, scope, query and the route's `vary`. The handler's own `Vary` may narrow it further. */
  readonly variant: string;
  /** The scope under which a put would have left this answer. Absent if it depends on what a put cannot know. */
  readonly putScope: string | undefined;
  readonly path: string;
  readonly rewritten: string | undefined;
}

/** No part of a variant can hold a line break, so joining them with one is unambiguous. */
export function putVariantOf(hostVariant: string, scope: string): string {
  return `put\n${hostVariant}\n${scope}`;
}

/** The request's place, or why it has none. */
export function targetOf(route: Route, exchange: Exchange): Target | Reason {
  const { core, audience, condition } = route;
  const { url, req } = exchange;
  const context = new Context(exchange);
  const scope = audience.partOf(exchange, context, core);
  if (scope === undefined) return audience.exclusion;
  if (condition && !core.attempt('condition', () => condition(context), false)) return 'condition';
  if (!isPlainTarget(url)) return 'url';
  if (url.length > MAX_KEY_LENGTH) return 'key-too-long';
  if (hasOriginPrecondition(req.headers)) return 'precondition';
  if (core.shared.transactions.current()) return 'transaction';

  const mark = url.indexOf('?');
  const path = mark === -1 ? url : url.slice(0, mark);
  const key = route.key ? core.named(route.key.names(context))?.[0] : urlKey(path);
  if (key === undefined) return 'key';
  const query = mark === -1 ? '' : route.pickQuery(url.slice(mark + 1));
  if (query === undefined) return 'url';

  const isPost = req.method === 'POST';
  const rewritten = rewrittenPath(url, req.url!);
  const plain = !isPost && query === '' && rewritten === undefined && route.vary.length === 0;
  const host = route.hostVariant(exchange);
  const variant =
    plain && scope === ''
      ? host
      : `${host}\n${isPost ? 'post' : 'get'}\n${scope}\n${query}\n${rewritten ?? ''}${selectHeaders(req.headers, route.vary)}`;
  if (core.tooLong(key) || variant.length > MAX_VARIANT_LENGTH) return 'key-too-long';
  const takesPuts = plain && !route.varies && !route.byHeaders && !route.keepsResult && route.storesStatus(200);
  return { context, key, variant, putScope: takesPuts ? scope : undefined, path, rewritten };
}

/** The tags by which a path eviction finds the entry. A cached POST has none, or it would evict itself as a write. */
export function pathTagsOf({ context, path, rewritten }: Target): string[] {
  if (context.method === 'POST') return [];
  return rewritten === undefined ? [tagOfPath(path)] : [tagOfPath(path), tagOfPath(rewritten)];
}
