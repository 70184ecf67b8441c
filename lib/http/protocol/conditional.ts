import { hash } from 'node:crypto';
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import fresh from 'fresh';
import type { Body } from './body.js';
import { type HeaderValue, textOf } from './fields.js';
import { type ResponseHeaders, statusMessageOf } from './response-headers.js';

/** What describes a body, and so has no place in a 304. */
export const BODY_HEADERS: readonly string[] = [
  'content-type',
  'content-length',
  'content-encoding',
  'content-range',
  'transfer-encoding',
];

export interface Validators {
  readonly etag: string | undefined;
  readonly lastModified: string | undefined;
}

/** The tag that Express gives the same body. */
export function weakEtagOf(body: Body): string {
  return `W/"${Buffer.byteLength(body).toString(16)}-${hash('sha1', body, 'base64').slice(0, 27)}"`;
}

export function isConditional(headers: IncomingHttpHeaders): boolean {
  return headers['if-none-match'] !== undefined || headers['if-modified-since'] !== undefined;
}

/** Preconditions that only the handler may evaluate (RFC 9111, 4.3.2). */
export function hasOriginPrecondition(headers: IncomingHttpHeaders): boolean {
  return headers['if-match'] !== undefined || headers['if-unmodified-since'] !== undefined;
}

/**
 * Whether the client already has the response with these validators. A write can change a page and leave its
 * `Last-Modified`, so `If-Modified-Since` alone counts only with `trustsDate`: where the application sends an ETag of its
 * own, which clients that revalidate send back, or has asked for a cache by RFC 9111.
 */
export function clientHas(
  req: IncomingMessage,
  status: number,
  header: (name: string) => HeaderValue,
  trustsDate: boolean,
): boolean {
  if (!isConditional(req.headers) || req.method === 'POST' || status < 200 || status > 299) return false;
  if (!trustsDate && req.headers['if-none-match'] === undefined) return false;
  const validator = (name: string): string | undefined => textOf(header(name)) || undefined;
  return fresh(req.headers, { etag: validator('etag'), 'last-modified': validator('last-modified') });
}

/** Turns the response into a 304 if the client already has it. */
export function makeNotModified(
  req: IncomingMessage,
  res: ServerResponse,
  status: number,
  trustsDate: boolean,
): boolean {
  if (!isConditional(req.headers) || !clientHas(req, status, (name) => res.getHeader(name), trustsDate)) return false;
  for (const name of BODY_HEADERS) if (res.hasHeader(name)) res.removeHeader(name);
  if (statusMessageOf(res)) res.statusMessage = '';
  return true;
}

/**
 * Hides the client's validators, so that the handler gives a body to store, and shows those of the stored response
 * that is to be revalidated. Returns the function that undoes this.
 */
export function swapValidators(req: IncomingMessage, stored: Validators | undefined): () => void {
  const set = (etag: string | undefined, date: string | undefined): void => {
    // A copy, so that whoever has kept the headers still has them as they were shown.
    const headers = { ...req.headers };
    Object.defineProperty(req, 'headers', { value: headers, writable: true, configurable: true });
    for (const [name, value] of [
      ['if-none-match', etag],
      ['if-modified-since', date],
    ] as const) {
      if (value === undefined) delete headers[name];
      else headers[name] = value;
    }
  };
  const { 'if-none-match': etag, 'if-modified-since': date } = req.headers;
  set(stored?.etag, stored?.lastModified);
  return () => set(etag, date);
}

export interface ByteRange {
  readonly first: number;
  readonly last: number;
}

/** The one range to send, `'whole'` if `If-Range` rules ranges out, or `undefined` if the handler must decide. */
export function rangeOf(
  headers: IncomingHttpHeaders,
  stored: Validators,
  length: number,
): ByteRange | 'whole' | undefined {
  const condition = textOf(headers['if-range']);
  const current = condition.includes('"') ? stored.etag : stored.lastModified;
  if (condition && condition !== current) return 'whole';
  const [, from, to] = /^bytes=(\d{0,15})-(\d{0,15})$/.exec(headers.range!) ?? [];
  if ((!from && !to) || condition.startsWith('W/')) return undefined;
  const first = from ? Number(from) : length - Number(to);
  const last = from && to ? Math.min(Number(to), length - 1) : length - 1;
  return first >= 0 && first <= last ? { first, last } : undefined;
}

/** Statuses that are about a request's own range, condition or expectation, and so say nothing of the resource. */
const ABOUT_THE_REQUEST = [206, 304, 412, 416, 417];

export function isAboutTheRequest(status: number): boolean {
  return ABOUT_THE_REQUEST.includes(status);
}

/** Whether the response may be what it is because of the request's `Range`. A malformed one can get a 400, for example. */
export function dependsOnRange(headers: IncomingHttpHeaders, response: ResponseHeaders): boolean {
  return headers.range !== undefined && (response.status !== 200 || response.has('content-range'));
}

/** A range in another unit, such as `items=0-9`, asks the handler for a page. */
export function hasForeignRange({ range }: IncomingHttpHeaders): boolean {
  return range !== undefined && !/^bytes=/i.test(range);
}
