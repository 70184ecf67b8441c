import type { Exchange } from '../exchange.js';
import { cookieValues } from '../protocol/cookies.js';
import { textOf } from '../protocol/fields.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import type { ClientRules } from '../request/clients.js';
import { newCookies } from '../request/new-cookies.js';
import { type ClientVariant, varyingNames } from '../request/target.js';

/** Whether outer middleware sets a new cookie on this response, or has been seen to as the headers of others left. */
export function expectsCookie(lateCookies: ReadonlySet<string>, exchange: Exchange, clients: ClientRules): boolean {
  if (newCookies(exchange, clients).length > 0) return true;
  if (lateCookies.size === 0) return false;
  const sent = cookieValues(exchange.req.headers.cookie);
  return [...lateCookies].some((name) => !(name in sent));
}

/** The request headers by which outer middleware has said, after the handler, that the response differs. */
export function laterVary(
  { res }: Exchange,
  { outerVary, language }: ClientVariant,
  headers: ResponseHeaders,
): string[] {
  const names = varyingNames(res).filter((name) => !outerVary.includes(name));
  const hasNewLanguage = !headers.has('content-language') && textOf(res.getHeader('content-language')) !== language;
  return hasNewLanguage ? [...names, 'accept-language'] : names;
}
