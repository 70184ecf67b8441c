import type { ServerResponse } from 'node:http';
import { restore } from '../../cache/copy.js';
import type { Core } from '../../cache/core.js';
import { KeepfreshError } from '../../support/errors.js';
import type { Exchange, Outgoing } from '../exchange.js';
import type { Coding, CodingChooser } from '../protocol/codings.js';
import { type ByteRange, makeNotModified, rangeOf } from '../protocol/conditional.js';
import { parseCacheControl, textOf } from '../protocol/fields.js';
import { addVary } from '../protocol/head.js';
import { type Audience, markPrivate } from '../request/audience.js';
import { headerOf, resultOf, type StoredResponse, validatorsOf } from './stored.js';

/** What a declaration says about how its answers are sent. */
export interface Presenting {
  readonly core: Core;
  readonly audience: Audience;
  readonly byHeaders: boolean;
  readonly codings: CodingChooser;
}

/** The form in which a client gets a stored body: plain, in a coding, or a part of it. */
export type Form = Coding | ByteRange | undefined;

/** `'handler'` for a range that only the handler can answer. */
export function formFor(route: Presenting, { req, res }: Exchange, stored: StoredResponse): Form | 'handler' {
  const { body } = stored;
  if (req.headers.range !== undefined && req.method !== 'POST' && stored.status === 200 && body !== undefined) {
    const offersRanges = route.byHeaders || headerOf(stored, 'accept-ranges') === 'bytes';
    const range = offersRanges ? rangeOf(req.headers, validatorsOf(stored), Buffer.byteLength(body)) : 'whole';
    if (range !== 'whole') return range ?? 'handler';
  }
  if (!stored.compressible) return undefined;
  const control = res.getHeader('cache-control');
  if (control !== undefined && parseCacheControl(textOf(control)).has('no-transform')) return undefined;
  return route.codings.choose(req.headers['accept-encoding']);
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
export function present(route: Presenting, { req, res }: Exchange, stored: StoredResponse, form: Form): Outgoing {
  const { status, body } = stored;
  if (route.audience.personal) markPrivate(res);
  if (stored.result) return { status, result: { value: restore(stored.result) } };
  if (stored.etag !== undefined) res.setHeader('ETag', stored.etag);
  if (stored.compressible) addVary(res, 'Accept-Encoding');
  const compressed = typeof form === 'string' ? stored[form] : undefined;
  if (compressed && stored.etag === undefined) {
    // A strong tag promises the very same bytes.
    const etag = textOf(res.getHeader('etag'));
    if (etag.startsWith('"')) res.setHeader('ETag', `W/${etag}`);
  }
  if (makeNotModified(req, res, status)) return { status: 304 };

  if (typeof form === 'object') {
    const bytes = typeof body === 'string' ? Buffer.from(body) : body!;
    res.setHeader('Content-Range', `bytes ${form.first}-${form.last}/${bytes.length}`);
    return { status: 206, body: bytes.subarray(form.first, form.last + 1) };
  }
  if (compressed) res.setHeader('Content-Encoding', form!);
  return { status, body: compressed ?? body, unwrap: () => unwrap(route, res, stored) };
}

function unwrap({ core }: Presenting, res: ServerResponse, stored: StoredResponse): unknown {
  const message = `middleware outside cache "${core.name}" wraps ctx.body, which holds stored bytes. Give the route keep: 'result'.`;
  core.reportOnce('wrapped', () => new KeepfreshError('KEEPFRESH_WRAPPED_BODY', message));
  if (!res.headersSent && stored.compressible) res.removeHeader('Content-Encoding');
  const result = resultOf(stored);
  return result === undefined ? stored.body?.toString() : result;
}
