import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import type { Core } from '../../cache/core.js';
import type { Reason } from '../../cache/events.js';
import { compileKey, DEFAULT_CREDENTIAL_HEADERS, type KeyOption, type Namer } from '../../keys/namer.js';
import { badOption, listOf } from '../../support/options.js';
import { type Context, REQUEST_ROOTS } from './context.js';
import type { Exchange } from '../exchange.js';
import { isLiveStream, isToken, members, parseNames, textOf } from '../protocol/fields.js';
import type { Head } from '../protocol/head.js';

/** An answer with one of these is never shared. */
export const COOKIE_HEADERS: readonly string[] = ['set-cookie', 'set-cookie2'];

export function parseHeaderNames(names: readonly string[], place: string): string[] {
  return parseNames(listOf(names, (name) => isToken(name) && name !== '*', place, 'header names').join());
}

/** Who may share one stored answer: everyone, each value of a template, or only requests without credentials. */
export class Audience {
  readonly credentialHeaders: readonly string[];
  /** One copy each. */
  readonly personal: boolean;
  /** Set once a request has had a user but no credential header. Only the application can tell such requests. */
  hasUnseenCredentials = false;
  private readonly open: boolean;
  private readonly scope: Namer<Context> | undefined;

  constructor(options: { scope?: KeyOption<Context>; credentialHeaders?: readonly string[] }, place: string) {
    const { scope, credentialHeaders = DEFAULT_CREDENTIAL_HEADERS } = options;
    this.credentialHeaders = parseHeaderNames(credentialHeaders, `credentialHeaders of ${place}`);
    this.open = scope === 'public';
    this.personal = scope !== undefined && !this.open;
    this.scope = this.personal
      ? compileKey(scope!, { roots: REQUEST_ROOTS, many: false }, `scope of ${place}`)
      : undefined;
    if (this.scope?.template?.placeholders.length === 0) {
      throw badOption(`scope of ${place}`, scope, '"public", or a template such as "{user.id}"');
    }
  }

  /** Whether only anonymous requests may use the cache. */
  get anonymous(): boolean {
    return !this.open && !this.personal;
  }

  sendsCredentials(headers: IncomingHttpHeaders): boolean {
    for (const name of this.credentialHeaders) if (headers[name] !== undefined) return true;
    return false;
  }

  hasCredentials(exchange: Exchange): boolean {
    if (this.sendsCredentials(exchange.req.headers)) return true;
    const { user } = exchange;
    if (user === undefined || user === null || user === false) return false;
    this.hasUnseenCredentials = true;
    return true;
  }

  /** The part of the variant that keeps people apart, or `undefined` if the request may not use the cache. */
  partOf(exchange: Exchange, context: Context, core: Core): string | undefined {
    if (!this.scope) return this.open || !this.hasCredentials(exchange) ? '' : undefined;
    const names = core.named(this.scope.names(context));
    return names && JSON.stringify(names[0]);
  }

  /** Why `partOf` gave nothing. */
  get exclusion(): Reason {
    return this.personal ? 'scope' : 'credentials';
  }

  /** Outer session middleware sets its cookie after the cache has seen the answer, so the session itself is compared. */
  sessionOf(exchange: Exchange): string | undefined {
    try {
      const session = this.anonymous ? exchange.session : undefined;
      if (session === undefined) return undefined;
      return JSON.stringify(session, (name, value: unknown) => (name === 'cookie' ? undefined : value));
    } catch {
      return String(Math.random());
    }
  }

  /** Why nobody else may get this answer, whatever the route's other options say. `session` is from before the handler. */
  refusal(exchange: Exchange, head: Head, session: string | undefined): Reason | undefined {
    if (this.anonymous && this.hasCredentials(exchange)) return 'credentials';
    for (const name of COOKIE_HEADERS) if (head.has(name)) return 'set-cookie';
    const after = this.sessionOf(exchange);
    if (after !== session && after !== '{}') return 'session';
    if (head.has('cache-control')) {
      if (head.cacheControl.has('no-store')) return 'no-store';
      if (head.cacheControl.has('private') && !this.personal) return 'private';
    }
    if (head.has('vary') && parseNames(head.get('vary')).some((name) => name === '*' || !isToken(name))) return 'vary';
    return isLiveStream(head.get('content-type')) || head.has('trailer') ? 'stream' : undefined;
  }
}

/** Keeps one person's copy out of shared caches further on. */
export function markPrivate(res: ServerResponse): void {
  const others = members(textOf(res.getHeader('cache-control'))).filter(
    (member) => !/^(public|private|s-maxage)\b/i.test(member),
  );
  res.setHeader('Cache-Control', ['private', ...others].join(', '));
}
