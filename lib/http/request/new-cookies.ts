import { unescape } from 'node:querystring';
import type { Exchange } from '../exchange.js';
import { type Cookie, cookiesSetBy, parseCookies } from '../protocol/cookies.js';
import type { ClientRules } from './clients.js';

/**
 * The cookies that outer middleware is giving this client, and that a page may depend on: a test group, for example.
 * Renewals do not count, nor does the session's own cookie.
 */
export function newCookies(exchange: Exchange, clients: ClientRules): string[] {
  const { req, res } = exchange;
  if (!res.hasHeader('set-cookie') && !res.hasHeader('set-cookie2')) return [];
  const sent = parseCookies(req.headers.cookie);
  const isRenewal = ({ name, value }: Cookie): boolean => sent.some((own) => own.name === name && own.value === value);
  return cookiesSetBy(res)
    .filter((cookie) => !clients.ignoresCookie(cookie.name) && !isRenewal(cookie) && !isSessionCookie(exchange, cookie))
    .map(({ name }) => name);
}

interface SessionFacts {
  readonly sessionID?: unknown;
  readonly sessionId?: unknown;
  readonly sessionOptions?: { readonly key?: unknown; readonly name?: unknown };
}

/** express-session and koa-generic-session put the id in it; koa-session and cookie-session have its name in their options. */
function isSessionCookie({ request, res, session }: Exchange, { name }: Cookie): boolean {
  if (session === undefined) return false;
  const { sessionID, sessionId, sessionOptions } = request as SessionFacts;
  const id = sessionID ?? sessionId;
  const unsigned = name.replace(/\.sig$/, '');
  if (sessionOptions) return unsigned === (sessionOptions.key ?? sessionOptions.name ?? 'session');
  const holdsId = (cookie: Cookie): boolean =>
    cookie.name === unsigned && unescape(cookie.value).includes(id as string);
  return typeof id === 'string' && id !== '' && cookiesSetBy(res).some(holdsId);
}
