import type { ServerResponse } from 'node:http';
import { unescape } from 'node:querystring';

export interface Cookie {
  readonly name: string;
  /** As it was sent. */
  readonly value: string;
}

export const SET_COOKIE_HEADERS: readonly string[] = ['set-cookie', 'set-cookie2'];

function parsePair(pair: string): Cookie {
  const equals = pair.indexOf('=');
  if (equals === -1) return { name: pair.trim(), value: '' };
  return { name: pair.slice(0, equals).trim(), value: pair.slice(equals + 1).trim() };
}

export function parseCookies(field: string | undefined): Cookie[] {
  return field ? field.split(';').flatMap((pair) => (pair.trim() === '' ? [] : parsePair(pair))) : [];
}

/** Decoded values by name. Parsers disagree on which of a repeated name counts, so all of them do. */
export function cookieValues(field: string | undefined): Record<string, string> {
  const values = Object.create(null) as Record<string, string>;
  for (const { name, value } of parseCookies(field)) {
    values[name] = name in values ? `${values[name]};${unescape(value)}` : unescape(value);
  }
  return values;
}

export function cookiesSetBy(res: ServerResponse): Cookie[] {
  const cookies: Cookie[] = [];
  for (const name of SET_COOKIE_HEADERS) {
    const lines = res.getHeader(name);
    if (lines !== undefined) for (const line of [lines].flat()) cookies.push(parsePair(String(line).split(';', 1)[0]!));
  }
  return cookies;
}
