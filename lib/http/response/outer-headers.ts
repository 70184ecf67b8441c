import type { Exchange } from '../exchange.js';
import { type Cookie, cookiesSetBy, cookieValues, parseCookies } from '../protocol/cookies.js';
import { textOf } from '../protocol/fields.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import { varyingNames, type ClientVariant } from '../request/target.js';
import { isImpersonalCookie } from '../request/well-known.js';

/** The names of the cookies that are being set, other than renewals and those that say nothing of a person. */
export function newCookies({ req, res }: Exchange): string[] {
  const set = cookiesSetBy(res);
  if (set.length === 0) return [];
  const sent = parseCookies(req.headers.cookie);
  const isRenewal = ({ name, value }: Cookie): boolean => sent.some((own) => own.name === name && own.value === value);
  return set.filter((cookie) => !isImpersonalCookie(cookie.name) && !isRenewal(cookie)).map(({ name }) => name);
}

/** Whether outer middleware sets a cookie on this response, or is likely to as its headers leave. */
export function expectsCookie(lateCookies: ReadonlySet<string>, exchange: Exchange, hasSession: boolean): boolean {
  const { cookie } = exchange.req.headers;
  if ((hasSession && cookie === undefined) || newCookies(exchange).length > 0) return true;
  if (lateCookies.size === 0) return false;
  const sent = cookieValues(cookie);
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
