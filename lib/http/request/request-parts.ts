import { hash } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Exchange } from '../exchange.js';
import { parseCookies } from '../protocol/cookies.js';
import { selectHeaders } from '../protocol/fields.js';
import type { Client, ClientRules } from './clients.js';
import { ADDRESS, COOKIES, type RequestWatch, SESSION } from './request-watch.js';
import { sessionText } from './session.js';
import { isInfrastructureCookie, isTracingHeader } from './well-known.js';

/** The cache handles these itself, or they say only how the request travels. */
const HANDLED =
  /^(:.*|host|if-(none-match|modified-since|match|unmodified-since|range)|range|accept-encoding|cache-control|connection|keep-alive|content-length|transfer-encoding|te|expect|upgrade)$/;

/** The parts of the request by which its response must vary, in order. */
export function partsThatCount(watch: RequestWatch, clients: ClientRules, client: Client): string[] {
  const { parts, addressHeaders } = watch;
  const counting: string[] = [];
  for (const name of parts) {
    if (HANDLED.test(name) || isTracingHeader(name)) continue;
    // A user's own copy is theirs in any of their sessions.
    if (name === SESSION && !client.anonymous) continue;
    const isPersonal = name === ADDRESS || name === COOKIES || clients.credentials.mayBeIn(name);
    if (clients.isPublic && isPersonal) continue;
    // A request with one of these never gets as far as this entry.
    if (client.anonymous && clients.credentials.headers.includes(name)) continue;
    counting.push(name);
  }
  if (counting.includes(ADDRESS)) for (const name of addressHeaders) if (!parts.has(name)) counting.push(name);
  return counting.sort();
}

/** The value of one part. An absent header differs from an empty one. */
export function partOf(name: string, headers: IncomingHttpHeaders, exchange?: Exchange): string {
  if (name === ADDRESS) return `\n${name}:${exchange?.frameworkRequest.ip}`;
  if (name === SESSION) return `\n${name}:${sessionText(exchange?.session)}`;
  if (name !== COOKIES) return selectHeaders(headers, [name]);
  const cookies = parseCookies(headers.cookie).filter((cookie) => !isInfrastructureCookie(cookie.name));
  return `\n${name}:${cookies.map((cookie) => `${cookie.name}=${cookie.value}`).join(';')}`;
}

/** Equal for two requests that agree on these parts. A hash, since they may hold secrets. */
export function digestOfParts(names: readonly string[], headers: IncomingHttpHeaders, exchange?: Exchange): string {
  let text = '';
  for (const name of names) text += partOf(name, headers, exchange);
  return hash('sha256', text, 'base64url');
}
