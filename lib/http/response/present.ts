import type { ServerResponse } from 'node:http';
import { restoreWith } from '../../cache/copying/class-copy.js';
import type { Core } from '../../cache/core/core.js';
import type { Outgoing } from '../recording.js';
import type { Exchange } from '../exchange.js';
import { toBuffer } from '../protocol/body.js';
import type { Encoding, EncodingChooser } from '../protocol/encodings.js';
import { type ByteRange, makeNotModified, rangeOf } from '../protocol/conditional.js';
import { members, parseCacheControl, textOf } from '../protocol/fields.js';
import { addVary } from '../protocol/response-headers.js';
import type { ClientRules } from '../request/clients.js';
import { hasOnlyAsciiHeaders } from '../node-response.js';
import { headerOf, type StoredResponse, validatorsOf } from './stored.js';

/** What a declaration says about how its responses are sent. */
export interface Presenting {
  readonly core: Pick<Core, 'classes'>;
  readonly clients: ClientRules;
  readonly byHeaders: boolean;
  readonly encodings: EncodingChooser;
}

/** The form in which a client gets a stored body: plain, in an encoding, or a part of it. */
export type Form = Encoding | ByteRange | undefined;

/** `'handler'` for a range that only the handler can serve. */
export function formFor(route: Presenting, { req, res }: Exchange, stored: StoredResponse): Form | 'handler' {
  const { body } = stored;
  if (req.headers.range !== undefined && req.method !== 'POST' && stored.status === 200 && body !== undefined) {
    const offersRanges = route.byHeaders || headerOf(stored, 'accept-ranges') === 'bytes';
    const range = offersRanges ? rangeOf(req.headers, validatorsOf(stored), Buffer.byteLength(body)) : 'whole';
    if (range !== 'whole') return range ?? 'handler';
  }
  if (!stored.compressible || forbidsEncoding(res)) return undefined;
  return route.encodings.choose(req.headers['accept-encoding']);
}

/** Puts the handler's headers on a response that does not have them. */
export function applyHeaders(res: ServerResponse, stored: StoredResponse): void {
  const { headers, edits } = stored;
  for (let i = 0; i < headers.length; i += 2) {
    const value = headers[i + 1]!;
    // Node appends to a list in place, so each response gets its own.
    res.setHeader(headers[i] as string, typeof value === 'string' ? value : [...value]);
  }
  if (edits) {
    for (const name of edits.removed) res.removeHeader(name);
    for (let i = 0; i < edits.appended.length; i += 2) {
      const name = edits.appended[i] as string;
      res.setHeader(name, [res.getHeader(name) ?? [], edits.appended[i + 1]!].flat().map(String));
    }
  }
  if (stored.vary !== '') addVary(res, stored.vary);
  if (stored.message !== undefined) res.statusMessage = stored.message;
}

/** Completes the headers of a response that has the handler's, and gives the body for this client. */
export function present(route: Presenting, exchange: Exchange, stored: StoredResponse, form: Form): Outgoing {
  const { req, res } = exchange;
  const { status, body, writing } = stored;
  if (route.clients.personal) markPrivate(res);
  if (stored.result)
    return { status, result: { value: restoreWith(route.core.classes, stored.result), method: stored.method } };
  const trustsDate = route.byHeaders || res.hasHeader('etag');
  addEtag(res, stored);
  if (stored.compressible) addVary(res, 'Accept-Encoding');
  const encodedCopy = typeof form === 'string' && !forbidsEncoding(res) ? stored[form] : undefined;
  // Node gives such headers the bytes that they had on the miss only if the body is text again.
  const needsText = writing?.asText && typeof (encodedCopy ?? body) === 'object' && !hasOnlyAsciiHeaders(res);
  const compressed = needsText ? undefined : encodedCopy;
  if (compressed) weakenEtag(res);
  if (makeNotModified(req, res, status, trustsDate)) return { status: 304 };

  if (typeof form === 'object') {
    const bytes = toBuffer(body!);
    res.setHeader('Content-Range', `bytes ${form.first}-${form.last}/${bytes.length}`);
    return { status: 206, body: bytes.subarray(form.first, form.last + 1), writing };
  }
  if (compressed) res.setHeader('Content-Encoding', form!);
  return { status, body: compressed ?? (needsText ? body!.toString() : body), writing };
}

/**
 * Completes the headers of a response that is not sent from an entry. The handler did not see the client's validators,
 * so those are checked here. `stored` is given where the response has its content, in any encoding.
 */
export function presentAsItIs(
  route: Presenting,
  { req, res }: Exchange,
  stored?: StoredResponse,
): Outgoing | undefined {
  if (route.clients.personal) markPrivate(res);
  const trustsDate = route.byHeaders || res.hasHeader('etag');
  if (stored) addEtag(res, stored);
  return makeNotModified(req, res, res.statusCode, trustsDate) ? { status: 304 } : undefined;
}

function addEtag(res: ServerResponse, { etag }: StoredResponse): void {
  if (etag !== undefined && !res.hasHeader('etag')) res.setHeader('ETag', etag);
}

/** A strong tag promises the very same bytes. */
function weakenEtag(res: ServerResponse): void {
  const etag = textOf(res.getHeader('etag'));
  if (etag.startsWith('"')) res.setHeader('ETag', `W/${etag}`);
}

function forbidsEncoding(res: ServerResponse): boolean {
  const control = res.getHeader('cache-control');
  return control !== undefined && parseCacheControl(textOf(control)).has('no-transform');
}

/** Keeps one person's copy out of shared caches further on. */
function markPrivate(res: ServerResponse): void {
  if (!res.hasHeader('cache-control')) return void res.setHeader('Cache-Control', 'private');
  const others = members(textOf(res.getHeader('cache-control'))).filter(
    (member) => !/^(public|private|s-maxage)\b/i.test(member),
  );
  res.setHeader('Cache-Control', ['private', ...others].join(', '));
}
