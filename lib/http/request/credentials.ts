import type { IncomingHttpHeaders } from 'node:http';
import { DEFAULT_CREDENTIAL_HEADERS } from '../../keys/namer.js';
import { listOf } from '../../support/options.js';
import type { Exchange } from '../exchange.js';
import { type Cookie, parseCookies } from '../protocol/cookies.js';
import { isToken, parseNames, selectHeaders } from '../protocol/fields.js';
import { isImpersonalCookie, roleOfHeader } from './well-known.js';

export interface CredentialOptions {
  /** The request headers that count as credentials. Default: `Authorization`, `Cookie` and any that is named like a secret. */
  credentialHeaders?: readonly string[];
  /** The cookies that count as credentials. Default: all but well-known ones for analytics, consent and load balancing. */
  credentialCookies?: readonly string[];
}

export function parseHeaderNames(names: readonly string[], place: string): string[] {
  return parseNames(listOf(names, (name) => isToken(name) && name !== '*', place, 'header names').join());
}

/** Which of a request's headers and cookies sign someone in, or may. */
export class Credentials {
  /** The listed ones, without `Cookie`. */
  readonly headers: readonly string[];
  private readonly secretsBypass: boolean;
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
    this.secretsBypass = headers === DEFAULT_CREDENTIAL_HEADERS;
    this.cookiesBypass = names.includes('cookie') || cookies !== undefined;
  }

  areIn(headers: IncomingHttpHeaders): boolean {
    for (const name of this.headers) if (headers[name] !== undefined) return true;
    if (this.secretsBypass) for (const name in headers) if (roleOfHeader(name) === 'secret') return true;
    return this.cookiesBypass && this.cookiesIn(headers) !== '';
  }

  /** The headers that make this request bypass. */
  headerNamesIn(headers: IncomingHttpHeaders): string[] {
    return Object.keys(headers).filter(
      (name) => this.headers.includes(name) || (this.secretsBypass && roleOfHeader(name) === 'secret'),
    );
  }

  /** The cookies that make this request bypass. One without a value may itself be a secret, so it is not named. */
  cookieNamesIn({ cookie }: IncomingHttpHeaders): string[] {
    if (!this.cookiesBypass) return [];
    return this.countingCookies(cookie).map(({ name, value }) => (/^=*$/.test(value) ? '(without a value)' : name));
  }

  /** Whether this header can hold a credential, whether or not it bypasses. */
  mayBeIn(name: string): boolean {
    return this.headers.includes(name) || roleOfHeader(name) === 'secret';
  }

  /** Whether `credentialCookies` has said that this cookie changes no response. */
  ignoresCookie(name: string): boolean {
    return this.cookies !== undefined && !this.cookies.includes(name);
  }

  /** The values of all headers that may tell callers apart. It holds secrets, and must be hashed to be kept. */
  callerIn(headers: IncomingHttpHeaders): string {
    return personIn(headers) + this.cookiesIn(headers);
  }

  private cookiesIn({ cookie }: IncomingHttpHeaders): string {
    if (cookie === undefined) return '';
    return this.countingCookies(cookie)
      .map(({ name, value }) => `\ncookie:${name}=${value}`)
      .join('');
  }

  private countingCookies(field: string | undefined): Cookie[] {
    return parseCookies(field).filter(({ name }) => this.cookies?.includes(name) ?? !isImpersonalCookie(name));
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
  const names = namesByRole(headers, wanted);
  return names.length > 0 ? selectHeaders(headers, names.sort()) : '';
}

export function namesByRole(headers: IncomingHttpHeaders, wanted: 'person' | 'tenant'): string[] {
  const names: string[] = [];
  for (const name in headers) {
    const role = roleOfHeader(name);
    if (role === 'tenant' || (role !== 'none' && wanted === 'person')) names.push(name);
  }
  return names;
}

export function hasUser({ user, auth }: Exchange): boolean {
  // Some auth libraries put a function in `auth` for every request, signed in or not.
  if (isSomeone(user)) return true;
  // Others describe a guest as `{ strategy, credentials: null }`.
  return isSomeone(auth) && typeof auth !== 'function' && (auth as { credentials?: unknown }).credentials !== null;
}

function isSomeone(value: unknown): boolean {
  return value !== undefined && value !== null && value !== false;
}
