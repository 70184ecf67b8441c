import type { IncomingHttpHeaders } from 'node:http';
import { DEFAULT_CREDENTIAL_HEADERS } from '../../keys/namer.js';
import { listOf } from '../../support/options.js';
import type { Exchange } from '../exchange.js';
import { parseCookies } from '../protocol/cookies.js';
import { isToken, parseNames, selectHeaders } from '../protocol/fields.js';
import { isImpersonalCookie, roleOfHeader } from './well-known.js';

export interface CredentialOptions {
  /** The request headers that count as credentials. Default: `Authorization`, `Cookie` and `X-API-Key`. */
  credentialHeaders?: readonly string[];
  /** The cookies that count as credentials. Default: all but well-known ones for analytics, consent and load balancing. */
  credentialCookies?: readonly string[];
}

export const CREDENTIAL_OPTIONS: readonly string[] = ['credentialHeaders', 'credentialCookies'];

export function parseHeaderNames(names: readonly string[], place: string): string[] {
  return parseNames(listOf(names, (name) => isToken(name) && name !== '*', place, 'header names').join());
}

/** Which of a request's headers and cookies sign someone in, or may. */
export class Credentials {
  private readonly headers: readonly string[];
  private readonly cookies: readonly string[] | undefined;
  private readonly cookiesBypass: boolean;

  constructor(own: CredentialOptions, defaults: CredentialOptions, place: string) {
    const headers = own.credentialHeaders ?? defaults.credentialHeaders ?? DEFAULT_CREDENTIAL_HEADERS;
    const cookies = own.credentialCookies ?? defaults.credentialCookies;
    const names = parseHeaderNames(headers, `credentialHeaders of ${place}`);
    const isName = (name: string): boolean => typeof name === 'string' && /^[^\s;=*]+$/.test(name);
    this.headers = names.filter((name) => name !== 'cookie');
    this.cookies =
      cookies === undefined
        ? undefined
        : listOf(cookies, isName, `credentialCookies of ${place}`, 'exact cookie names');
    this.cookiesBypass = names.includes('cookie') || cookies !== undefined;
  }

  areIn(headers: IncomingHttpHeaders): boolean {
    for (const name of this.headers) if (headers[name] !== undefined) return true;
    return this.cookiesBypass && this.cookiesIn(headers) !== '';
  }

  /** The values of all headers that may tell callers apart. It holds secrets, and must be hashed to be kept. */
  callerIn(headers: IncomingHttpHeaders): string {
    return personIn(headers) + this.cookiesIn(headers);
  }

  private cookiesIn({ cookie }: IncomingHttpHeaders): string {
    if (cookie === undefined) return '';
    const counting = parseCookies(cookie).filter(
      ({ name }) => this.cookies?.includes(name) ?? !isImpersonalCookie(name),
    );
    return counting.map(({ name, value }) => `\ncookie:${name}=${value}`).join('');
  }
}

/** The values of the headers whose names speak of a person or a tenant. */
export function personIn(headers: IncomingHttpHeaders): string {
  return selectByRole(headers, 'person');
}

/** The values of the headers that name a tenant, in which one person or one id can get different responses. */
export function tenantIn(headers: IncomingHttpHeaders): string {
  return selectByRole(headers, 'tenant');
}

function selectByRole(headers: IncomingHttpHeaders, wanted: 'person' | 'tenant'): string {
  const names: string[] = [];
  for (const name in headers) {
    const role = roleOfHeader(name);
    if (role === wanted || role === 'tenant') names.push(name);
  }
  return names.length > 0 ? selectHeaders(headers, names.sort()) : '';
}

export function hasUser({ user, auth }: Exchange): boolean {
  // Some auth libraries put a function in `auth` for every request, signed in or not.
  return isSomeone(user) || (isSomeone(auth) && typeof auth !== 'function');
}

function isSomeone(value: unknown): boolean {
  return value !== undefined && value !== null && value !== false;
}
