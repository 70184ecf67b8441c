import { hash } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import type { Reason } from '../../cache/monitoring/events.js';
import { urlKey } from '../../keys/key.js';
import type { Namer } from '../../keys/namer.js';
import { isWholeBody } from '../../keys/template.js';
import { MAX_KEY_LENGTH, MAX_VARIANT_LENGTH } from '../../support/limits.js';
import type { Exchange } from '../exchange.js';
import { hasForeignRange, hasOriginPrecondition } from '../protocol/conditional.js';
import { parseNames, selectHeaders, textOf } from '../protocol/fields.js';
import { hasBody, isUpgrade } from '../protocol/request-kinds.js';
import { isPlainTarget, rewrittenPath } from '../protocol/url.js';
import type { Asker, Audience } from './audience.js';
import { Context } from './context.js';
import type { Origins } from './origin.js';
import { tagOfPath } from './path-tags.js';
import type { QueryPicker } from './query.js';
import { hasFlash } from './session.js';

/** What a declaration says about where its answers belong. */
export interface Addressing {
  readonly core: Core;
  readonly audience: Audience;
  readonly origins: Origins;
  readonly key: Namer<Context> | undefined;
  readonly condition: ((context: Context) => boolean) | undefined;
  readonly pickQuery: QueryPicker;
  readonly vary: readonly string[];
}

/** Who is asking, and what outer middleware has made of the request so far. */
export interface Viewpoint {
  readonly asker: Asker;
  /** The request headers in outer middleware's `Vary` that pick a variant, and its `Content-Language`. */
  readonly outerVary: readonly string[];
  readonly language: string;
  /** All of that as a part of a variant. */
  readonly text: string;
}

/** Where in the cache a request's answer belongs. */
export interface Target {
  readonly context: Context;
  readonly viewpoint: Viewpoint;
  readonly key: string;
  readonly origin: string;
  /** By origin, viewpoint, query and the route's `vary`. The handler's own `Vary` may narrow it further. */
  readonly variant: string;
  /** Whether the variant depends on nothing that a put cannot know. */
  readonly plain: boolean;
  readonly path: string;
  readonly rewritten: string | undefined;
}

const NO_NAMES: readonly string[] = [];

/** No part of a variant can hold a line break, so joining them with one is unambiguous. */
export function putVariantOf(origin: string, viewpoint: Viewpoint): string {
  return `put\n${origin}\n${viewpoint.text}`;
}

/** The names in the response's `Vary`, less those by which CORS and compression change only what they make anew. */
export function varyingNames(res: ServerResponse): readonly string[] {
  const field = res.getHeader('vary');
  if (field === undefined || field === 'Origin' || field === 'Accept-Encoding') return NO_NAMES;
  return parseNames(textOf(field)).filter((name) => !/^(origin|accept-encoding|access-control-.*)$/.test(name));
}

export function viewpointOf(audience: Audience, context: Context): Viewpoint | Reason {
  const asker = audience.identify(context);
  if (typeof asker === 'string') return asker;
  const exchange = context.exchange();
  if (hasFlash(exchange)) return 'session';
  const outerVary = varyingNames(exchange.res);
  if (outerVary.includes('*')) return 'vary';
  const language = textOf(exchange.res.getHeader('content-language'));
  if (asker.headers === '' && outerVary.length === 0 && language === '') {
    return { asker, outerVary, language, text: asker.scope };
  }
  const rest = JSON.stringify([asker.headers, selectHeaders(exchange.req.headers, outerVary), language]);
  return { asker, outerVary, language, text: `${asker.scope}#${hash('sha256', rest, 'base64url')}` };
}

/** The request's place, or why it has none. */
export function targetOf(route: Addressing, exchange: Exchange): Target | Reason {
  const { core, condition } = route;
  const { url, req } = exchange;
  if (isUpgrade(req)) return 'upgrade';
  const context = new Context(exchange);
  const viewpoint = viewpointOf(route.audience, context);
  if (typeof viewpoint === 'string') return viewpoint;
  if (condition && !core.attempt('condition', () => condition(context), false)) return 'condition';
  if (!isPlainTarget(url)) return 'url';
  if (url.length > MAX_KEY_LENGTH) return 'key-too-long';
  if (hasOriginPrecondition(req.headers)) return 'precondition';
  if (hasForeignRange(req.headers)) return 'range';
  if (core.shared.transactions.current()) return 'transaction';

  const mark = url.indexOf('?');
  const path = mark === -1 ? url : url.slice(0, mark);
  const isPost = req.method === 'POST';
  const bodyReads = context.bodyReads;
  const key = route.key ? core.named(route.key.names(context, core.classes))?.[0] : urlKey(path);
  if (key === undefined) return 'key';
  if (hasBody(req) && (context.bodyReads === bodyReads ? !isPost : !isParsed(route, exchange))) return 'body';
  const query = mark === -1 ? '' : route.pickQuery(url.slice(mark + 1));
  if (query === undefined) return 'url';

  const rewritten = rewrittenPath(url, req.url!);
  const plain = !isPost && query === '' && rewritten === undefined && route.vary.length === 0;
  const origin = route.origins.of(exchange);
  const variant =
    plain && viewpoint.text === ''
      ? origin
      : `${origin}\n${isPost ? 'post' : 'get'}\n${viewpoint.text}\n${query}\n${rewritten ?? ''}${selectHeaders(req.headers, route.vary)}`;
  if (core.tooLong(key) || variant.length > MAX_VARIANT_LENGTH) return 'key-too-long';
  return { context, viewpoint, key, origin, variant, plain, path, rewritten };
}

/** Parsers give `{}` for a body that they do not read, and keep the files of a form out of it. */
function isParsed({ key }: Addressing, { req, body }: Exchange): boolean {
  if (/^multipart\//i.test(req.headers['content-type'] ?? '') && key?.template?.placeholders.some(isWholeBody))
    return false;
  const isEmpty = body === undefined || (typeof body === 'object' && body !== null && Object.keys(body).length === 0);
  return req.readableEnded || !isEmpty;
}

/** The tags by which a path eviction finds the entry. A cached POST has none, or it would evict itself as a write. */
export function pathTagsOf({ context, path, rewritten }: Target): string[] {
  if (context.method === 'POST') return [];
  return rewritten === undefined ? [tagOfPath(path)] : [tagOfPath(path), tagOfPath(rewritten)];
}
