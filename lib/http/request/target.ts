import type { Core } from '../../cache/core.js';
import type { Reason } from '../../cache/events.js';
import { urlKey } from '../../keys/key.js';
import type { Namer } from '../../keys/namer.js';
import { MAX_KEY_LENGTH, MAX_VARIANT_LENGTH } from '../../support/limits.js';
import type { Exchange } from '../exchange.js';
import { hasOriginPrecondition } from '../protocol/conditional.js';
import { selectHeaders } from '../protocol/fields.js';
import { isPlainTarget, rewrittenPath } from '../protocol/url.js';
import type { Audience } from './audience.js';
import { Context } from './context.js';
import { tagOfPath } from './path-tags.js';
import type { QueryPicker } from './query.js';

/** What a declaration says about where its answers belong. */
export interface Addressing {
  readonly core: Core;
  readonly audience: Audience;
  readonly key: Namer<Context> | undefined;
  readonly condition: ((context: Context) => boolean) | undefined;
  readonly pickQuery: QueryPicker;
  readonly vary: readonly string[];
  readonly takesPuts: boolean;
  hostVariant(exchange: Exchange): string;
}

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

/** The start of every variant. */
export function variantOfHost(hostname: string): string {
  return `@${hostname.toLowerCase()}`;
}

/** No part of a variant can hold a line break, so joining them with one is unambiguous. */
export function putVariantOf(hostVariant: string, scope: string): string {
  return `put\n${hostVariant}\n${scope}`;
}

/** The request's place, or why it has none. */
export function targetOf(route: Addressing, exchange: Exchange): Target | Reason {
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
  const takesPuts = plain && route.takesPuts;
  return { context, key, variant, putScope: takesPuts ? scope : undefined, path, rewritten };
}

/** The tags by which a path eviction finds the entry. A cached POST has none, or it would evict itself as a write. */
export function pathTagsOf({ context, path, rewritten }: Target): string[] {
  if (context.method === 'POST') return [];
  return rewritten === undefined ? [tagOfPath(path)] : [tagOfPath(path), tagOfPath(rewritten)];
}
