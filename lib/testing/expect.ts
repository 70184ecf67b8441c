import { AssertionError } from 'node:assert';
import { type HeaderValue, members, textOf } from '../http/protocol/fields.js';
import { badOption } from '../support/options.js';

/** A response of supertest, `node:http` or `fetch`. */
export interface ResponseWithHeaders {
  readonly headers: Readonly<Record<string, HeaderValue>> | { get(name: string): string | null };
}

/**
 * Throws unless a response from supertest or `fetch` came from the cache. A stale hit counts as a hit.
 *
 * @example
 * import request from 'supertest';
 *
 * await request(app).get('/persons').expect(expectHit);
 */
export function expectHit(response: ResponseWithHeaders): void {
  check(response, /; hit(;|$)/, 'hit');
}

/**
 * Throws unless a response from supertest or `fetch` was a miss. A bypass does not count as a miss.
 *
 * @example
 * expectMiss(await fetch('http://127.0.0.1:3000/persons'));
 */
export function expectMiss(response: ResponseWithHeaders): void {
  check(response, /; fwd=(uri-miss|vary-miss|stale)(;|$)/, 'miss');
}

function check(response: ResponseWithHeaders, pattern: RegExp, outcome: string): void {
  const headers = (response as Partial<ResponseWithHeaders> | undefined)?.headers;
  if (!headers) throw badOption('the response', response, 'the function itself to supertest, as in .expect(expectHit)');
  const field =
    typeof headers.get === 'function'
      ? headers.get('cache-status')
      : (headers as Record<string, HeaderValue>)['cache-status'];
  const actual = members(textOf(field ?? undefined)).findLast((member) => member.startsWith('keepfresh;'));
  if (actual && pattern.test(actual)) return;
  const found = actual ? `Cache-Status is "${actual}"` : 'the response did not pass through keepfresh';
  throw new AssertionError({ message: `expected a cache ${outcome}, but ${found}` });
}
