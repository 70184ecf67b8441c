import type { IncomingHttpHeaders } from 'node:http';
import { unescape } from 'node:querystring';
import { kindOf } from '../../support/kinds.js';
import type { Reason } from '../../support/result.js';
import type { Exchange } from '../exchange.js';
import type { Body } from '../protocol/body.js';
import { cookiesSetBy, parseCookies } from '../protocol/cookies.js';
import { parseNonces, POLICY_HEADERS, textOf } from '../protocol/fields.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import type { Credentials } from '../request/credentials.js';
import { COOKIES } from '../request/request-watch.js';
import { isImpersonalCookie } from '../request/well-known.js';

/** A value that is good for one request or one browser only. */
interface Token {
  readonly reason: Reason;
  readonly value: string;
}

const TOKEN_NAME = /[cx]srf|forgery|nonce/i;
const REQUEST_PROPERTIES = ['csrfToken', 'nonce', 'cspNonce'];
/** Shorter values turn up in a body by chance. */
const MIN_LENGTH = 4;

/** Why the response belongs to this request, if it holds one of its CSRF tokens or nonces, or the id of its session. */
export function heldToken(
  exchange: Exchange,
  headers: ResponseHeaders,
  text: () => Body | undefined,
): Reason | undefined {
  if (headers.fields.some(({ lowerName }) => /[cx]srf/.test(lowerName))) return 'csrf';
  const tokens = tokensOf(exchange);
  if (tokens.length === 0) return undefined;
  const fields = headers.fields.filter(({ lowerName }) => !POLICY_HEADERS.includes(lowerName));
  const places = [text() ?? '', fields.map(({ value }) => textOf(value)).join('\n')];
  return tokens.find(({ value }) => places.some((place) => place.includes(unescapedPart(value))))?.reason;
}

/** A part of the value that HTML, JSON and URL escaping all leave as it is, if it has a long enough one. */
function unescapedPart(value: string): string {
  const longest = value.split(/[^\w-]/).reduce((best, part) => (part.length > best.length ? part : best));
  return longest.length >= 6 ? longest : value;
}

function tokensOf(exchange: Exchange): Token[] {
  const { req, res } = exchange;
  const tokens: Token[] = [];
  const add = (name: string, value: unknown): void => {
    if (typeof value !== 'string' || value.length < MIN_LENGTH || !TOKEN_NAME.test(name)) return;
    tokens.push({ reason: /nonce/i.test(name) ? 'nonce' : 'csrf', value });
  };
  for (const holder of [exchange.state, exchange.session]) eachField(holder, '', 2, add);
  for (const name of REQUEST_PROPERTIES) add(name, (exchange.request as Record<string, unknown>)[name]);
  for (const name of res.getHeaderNames()) if (TOKEN_NAME.test(name)) add(name, res.getHeader(name));
  for (const name in req.headers) add(name, req.headers[name]);
  for (const { name, value } of [...parseCookies(req.headers.cookie), ...cookiesSetBy(res)]) add(name, unescape(value));
  for (const name of POLICY_HEADERS) {
    if (!res.hasHeader(name)) continue;
    for (const value of parseNonces(textOf(res.getHeader(name)))) tokens.push({ reason: 'nonce', value });
  }
  const { sessionID } = req as { sessionID?: unknown };
  if (typeof sessionID === 'string' && sessionID.length >= MIN_LENGTH)
    tokens.push({ reason: 'session', value: sessionID });
  return tokens;
}

/** Getters are left uncalled, since one may make a token or use up a message. */
function eachField(
  holder: unknown,
  prefix: string,
  depth: number,
  visit: (name: string, value: unknown) => void,
): void {
  if (typeof holder !== 'object' || holder === null) return;
  for (const name of Object.keys(holder)) {
    const value: unknown = Object.getOwnPropertyDescriptor(holder, name)!.value;
    visit(prefix + name, value);
    if (depth > 1 && typeof value === 'object' && value !== null && kindOf(value) === 'Object') {
      eachField(value, `${name}.`, depth - 1, visit);
    }
  }
}

/** Shorter credentials, and cookies such as `theme=dark`, turn up in a body by chance. */
const MIN_CREDENTIAL = 6;
const MIN_COOKIE = 12;

/** The request headers whose credential the response repeats, as one to "who am I" does. It must vary by those. */
export function echoedCredentials(
  request: IncomingHttpHeaders,
  credentials: Credentials,
  response: ResponseHeaders,
  text: () => Body | undefined,
): string[] {
  const secrets: [header: string, value: string][] = [];
  for (const name in request) {
    const value = credentials.mayBeIn(name) ? textOf(request[name]).replace(/^\w+ +/, '') : '';
    if (value.length >= MIN_CREDENTIAL) secrets.push([name, value]);
  }
  for (const { name, value } of parseCookies(request.cookie))
    if (value.length >= MIN_COOKIE && !isImpersonalCookie(name)) secrets.push([COOKIES, unescape(value)]);
  if (secrets.length === 0) return [];
  const places = [text() ?? '', response.fields.map(({ value }) => textOf(value)).join('\n')];
  return secrets
    .filter(([, value]) => places.some((place) => place.includes(unescapedPart(value))))
    .map(([name]) => name);
}
