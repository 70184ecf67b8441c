import { type ServerResponse, STATUS_CODES } from 'node:http';
import { members, parseDate, parseSeconds, textOf } from './fields.js';
import { ResponseHeaders } from './response-headers.js';

/** How long a response lives, in milliseconds. */
export interface HeaderFreshness {
  /** What is left of its freshness when it is stored. */
  readonly ttl: number;
  readonly age: number;
  readonly staleWhileRevalidate: number;
  readonly staleIfError: number;
  /** How long it stays after `ttl`, to be served stale or revalidated. */
  readonly grace: number;
}

const HEURISTIC_STATUSES = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
const MAX_HEURISTIC_MS = 86_400_000;
const REVALIDATION_MS = 3_600_000;

/** Headers that the stored bytes depend on, which a 304 therefore does not change (RFC 9111, 3.2). */
const BOUND_TO_BODY = ['content-length', 'content-encoding', 'content-range', 'content-md5', 'etag'];

export function isStorableStatus(status: number): boolean {
  return Number.isInteger(status) && status >= 200 && status <= 599 && status !== 206 && status !== 304;
}

/** The lifetime that a shared cache gives this response (RFC 9111, 3 and 4.2; RFC 5861). Absent if it stores none. */
export function freshnessByHeaders(
  headers: ResponseHeaders,
  requestTime: number,
  now: number,
  life: Pick<HeaderFreshness, 'staleWhileRevalidate' | 'staleIfError'>,
): HeaderFreshness | undefined {
  const control = headers.cacheControl;
  if (control.has('must-understand') && !STATUS_CODES[headers.status]) return undefined;
  const date = parseDate(headers.get('date'), now) ?? now;
  const lifetime = lifetimeOf(headers, date, now);
  if (lifetime === undefined) return undefined;

  // Of a list the first member counts, and an invalid value is ignored (RFC 9111, 5.1).
  const claimedAge = parseSeconds(members(headers.get('age'))[0]) ?? 0;
  // Date has whole seconds, so a response made this instant can look up to a second old.
  const apparentAge = Math.floor(now / 1000) * 1000 - date;
  const age = Math.max(0, apparentAge, claimedAge + now - requestTime);
  const ttl = (control.has('no-cache') ? 0 : lifetime) - age;

  const strict = ['no-cache', 'must-revalidate', 'proxy-revalidate', 's-maxage'].some((name) => control.has(name));
  const window = (name: string, configured: number): number =>
    strict ? 0 : (parseSeconds(control.get(name)) ?? configured);
  const staleWhileRevalidate = window('stale-while-revalidate', life.staleWhileRevalidate);
  const staleIfError = window('stale-if-error', life.staleIfError);
  const validated = headers.has('etag') || headers.has('last-modified');
  const grace = Math.max(staleWhileRevalidate, staleIfError, validated ? REVALIDATION_MS - Math.min(ttl, 0) : 0);
  return ttl + grace > 0 ? { ttl, age, staleWhileRevalidate, staleIfError, grace } : undefined;
}

function lifetimeOf(headers: ResponseHeaders, date: number, now: number): number | undefined {
  const control = headers.cacheControl;
  const explicit = control.get('s-maxage') ?? control.get('max-age');
  if (explicit !== undefined) return parseSeconds(explicit) ?? 0;
  if (headers.has('expires')) return Math.max(0, (parseDate(headers.get('expires'), now) ?? date) - date);
  if (!HEURISTIC_STATUSES.includes(headers.status) && !control.has('public')) return undefined;
  const modified = parseDate(headers.get('last-modified'), now);
  if (modified !== undefined) return Math.min(Math.max(0, date - modified) / 10, MAX_HEURISTIC_MS);
  return control.has('no-cache') ? 0 : undefined;
}

/** The stored headers, brought up to date by a 304. */
export function freshen(old: ResponseHeaders, notModified: ResponseHeaders): ResponseHeaders {
  const fields = new Map(old.fields.map((field) => [field.lowerName, field]));
  fields.delete('date');
  for (const field of notModified.fields) {
    if (!BOUND_TO_BODY.includes(field.lowerName)) fields.set(field.lowerName, field);
  }
  return new ResponseHeaders(old.status, old.message, [...fields.values()], old.removed);
}

const LIFETIME_HEADERS = ['cache-control', 'cdn-cache-control', 'surrogate-control'];

/** Whether the response tells browsers or proxies how long they may keep it. They take its `Age` off that. */
export function statesLifetime(res: ServerResponse): boolean {
  return res.hasHeader('expires') || LIFETIME_HEADERS.some((name) => /max-?age/i.test(textOf(res.getHeader(name))));
}
