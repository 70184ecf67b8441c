import { hash } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import { partText, urlKey } from '../../keys/key.js';
import type { Namer } from '../../keys/namer.js';
import { isWholeBody } from '../../keys/template.js';
import { show } from '../../support/errors.js';
import { MAX_KEY_LENGTH, MAX_VARIANT_LENGTH } from '../../support/limits.js';
import { isPromise, noop } from '../../support/maybe.js';
import { type Refusal, refuse } from '../../support/result.js';
import type { Exchange } from '../exchange.js';
import { hasForeignRange, hasOriginPrecondition } from '../protocol/conditional.js';
import { parseNames, selectHeaders, textOf } from '../protocol/fields.js';
import { hasBody, isUpgrade } from '../protocol/request-kinds.js';
import { isPlainTarget, rewrittenPath } from '../protocol/url.js';
import type { Client, ClientRules } from './clients.js';
import { Context } from './context.js';
import { newCookies } from './new-cookies.js';
import type { Origins } from './origin.js';
import { tagOfPath } from './path-tags.js';
import type { QueryPicker } from './query.js';
import { hasFlash } from './session.js';

/** What a declaration says about where its responses belong. */
export interface Addressing {
  readonly core: Core;
  readonly clients: ClientRules;
  readonly origins: Origins;
  readonly key: Namer<Context> | undefined;
  readonly condition: ((context: Context) => boolean) | undefined;
  readonly pickQuery: QueryPicker;
  readonly vary: readonly string[];
  readonly varyFunctions: readonly ((context: Context) => unknown)[];
}

/** Who is asking, and what outer middleware has made of the request so far. */
export interface ClientVariant {
  readonly ok: true;
  readonly client: Client;
  /** The request headers in outer middleware's `Vary` that pick a variant, and its `Content-Language`. */
  readonly outerVary: readonly string[];
  readonly language: string;
  /** All of that as a part of a variant. */
  readonly text: string;
}

/** Where in the cache a request's response belongs. */
export interface Target {
  readonly ok: true;
  readonly context: Context;
  readonly clientVariant: ClientVariant;
  readonly key: string;
  readonly origin: string;
  /** By origin, client, query and the route's `vary`. The handler's own `Vary` may narrow it further. */
  readonly variant: string;
  /** Whether the variant depends on nothing that a put cannot know. */
  readonly plain: boolean;
  readonly path: string;
  readonly rewritten: string | undefined;
  /** The parameters that pick the variant. */
  readonly query: string;
}

const NO_NAMES: readonly string[] = [];

/** No part of a variant can hold a line break, so joining them with one is unambiguous. */
export function putVariantOf(origin: string, clientVariant: ClientVariant): string {
  return `put\n${origin}\n${clientVariant.text}`;
}

/** The names in the response's `Vary`, less those by which CORS and compression change only what they make anew. */
export function varyingNames(res: ServerResponse): readonly string[] {
  const field = res.getHeader('vary');
  if (field === undefined || field === 'Origin' || field === 'Accept-Encoding') return NO_NAMES;
  return parseNames(textOf(field)).filter((name) => !/^(origin|accept-encoding|access-control-.*)$/.test(name));
}

export function clientVariantOf(clients: ClientRules, context: Context): ClientVariant | Refusal {
  const client = clients.identify(context);
  if (!client.ok) return client;
  const exchange = context.exchange();
  if (hasFlash(exchange)) return refuse('session');
  if (exchange.res.hasHeader('set-cookie') && newCookies(exchange, clients).length > 0) return refuse('set-cookie');
  const outerVary = varyingNames(exchange.res);
  if (outerVary.includes('*')) return refuse('vary');
  const language = textOf(exchange.res.getHeader('content-language'));
  // A wrapper of `res.send` is given another call on a hit than one of `res.json`, or none.
  const scope = exchange.wrapped && exchange.wrapped !== 'json' ? `${client.scope}>${exchange.wrapped}` : client.scope;
  if (client.headers === '' && outerVary.length === 0 && language === '') {
    return { ok: true, client, outerVary, language, text: scope };
  }
  const rest = JSON.stringify([client.headers, selectHeaders(exchange.req.headers, outerVary), language]);
  return { ok: true, client, outerVary, language, text: `${scope}#${hash('sha256', rest, 'base64url')}` };
}

/** The request's place, or why it has none. */
export function targetOf(route: Addressing, exchange: Exchange): Target | Refusal {
  const { core, condition } = route;
  const { url, req } = exchange;
  if (!core.settings.enabled) return refuse('disabled');
  if (isUpgrade(req)) return refuse('upgrade');
  const context = new Context(exchange);
  const clientVariant = clientVariantOf(route.clients, context);
  if (!clientVariant.ok) return clientVariant;
  if (condition && !core.attempt('condition', () => condition(context), false)) return refuse('condition');
  if (!isPlainTarget(url)) return refuse('url');
  if (url.length > MAX_KEY_LENGTH) return refuse('key-too-long');
  if (hasOriginPrecondition(req.headers)) return refuse('precondition');
  if (hasForeignRange(req.headers)) return refuse('range');
  if (core.isInTransaction) return refuse('transaction');

  const mark = url.indexOf('?');
  const path = mark === -1 ? url : url.slice(0, mark);
  const isPost = req.method === 'POST';
  const bodyReads = context.bodyReads;
  const key = route.key ? core.named(route.key.names(context, core.classes))?.[0] : urlKey(path);
  if (key === undefined) return refuse('key');
  if (hasBody(req) && (context.bodyReads === bodyReads ? !isPost : !isParsed(route, exchange))) return refuse('body');
  const query = mark === -1 ? '' : route.pickQuery(url.slice(mark + 1));
  if (query === undefined) return refuse('url');

  const computed = route.varyFunctions.length === 0 ? '' : computedVariant(route, context);
  if (computed === undefined) return refuse('vary');

  const rewritten = rewrittenPath(url, req.url!);
  const plain = !isPost && query === '' && rewritten === undefined && route.vary.length === 0 && computed === '';
  const origin = route.origins.of(exchange);
  const variant =
    plain && clientVariant.text === ''
      ? origin
      : `${origin}\n${isPost ? 'post' : 'get'}\n${clientVariant.text}\n${query}\n${rewritten ?? ''}${selectHeaders(req.headers, route.vary)}${computed}`;
  if (core.tooLong(key) || variant.length > MAX_VARIANT_LENGTH) return refuse('key-too-long');
  return { ok: true, context, clientVariant, key, origin, variant, plain, path, rewritten, query };
}

/** The values of the functions in `vary`. Absent if one of them fails. */
function computedVariant({ core, varyFunctions }: Addressing, context: Context): string | undefined {
  const textOfValue = (value: unknown): string | null => {
    const text = value === undefined || value === null ? null : partText(value, core.classes);
    if (text !== undefined) return text;
    if (isPromise(value)) value.catch(noop);
    throw new Error(`it returned ${show(value)}. Return text, a number or a boolean, without a promise`);
  };
  const compute = (): string => `\nvary ${JSON.stringify(varyFunctions.map((vary) => textOfValue(vary(context))))}`;
  return core.attempt<string | undefined>('a function in vary', compute, undefined);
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
