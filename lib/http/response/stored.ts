import { Buffer, isUtf8 } from 'node:buffer';
import { STATUS_CODES } from 'node:http';
import compressible from 'compressible';
import { canRestore, restoreWith } from '../../cache/copying/class-copy.js';
import { restore, type Snapshot } from '../../cache/copying/copy.js';
import { canRestoreObjects } from '../../cache/copying/object-copy.js';
import type { Core } from '../../cache/core/core.js';
import type { Entry } from '../../stores/contract.js';
import { BUFFER_OVERHEAD, ownBytes, ownCopy, ownText, sizeOfText } from '../../support/bytes.js';
import { type Body, toBody } from '../protocol/body.js';
import { isAboutTheRequest, type Validators, weakEtagOf } from '../protocol/conditional.js';
import { type EncodedBody, isBoundToBytes } from '../protocol/encodings.js';
import { hasNoBody, isJson, parseNames, parseSeconds, textOf } from '../protocol/fields.js';
import { type Field, fieldOf, ResponseHeaders } from '../protocol/response-headers.js';
import type { HandlerBody, WriteMode } from '../recording.js';

/** Names and values in turn. */
export type HeaderList = readonly (string | readonly string[])[];

/** A response as it is kept. This is part of the stored format: entries of earlier releases lack the optional fields. */
export interface StoredResponse {
  readonly kind: 'response';
  readonly status: number;
  readonly message: string | undefined;
  readonly headers: HeaderList;
  /** Values to add to those of outer middleware, and names to take away from them. */
  readonly edits: { readonly appended: HeaderList; readonly removed: readonly string[] } | undefined;
  readonly vary: string;
  /** Without a content encoding, unless the handler's own could not be undone. Absent if the framework supplies it. */
  readonly body: Body | undefined;
  readonly gzip: Buffer | undefined;
  readonly br: Buffer | undefined;
  readonly compressible: boolean;
  /** In place of the body, for `keep: 'result'`. Beside `instances`, its `data` is the value's JSON. */
  readonly result: (Snapshot & { readonly size: number }) | undefined;
  /** Set if `result` goes to `res.send` and not to `res.json`. Earlier releases never look in its variant. */
  readonly method?: 'send' | undefined;
  /** Set if outer middleware had wrapped one of those, so that a body in place of `result` did not pass the wrapper. */
  readonly wrapped?: true | undefined;
  readonly writing?: WriteMode | undefined;
  readonly given?: HandlerBody | undefined;
  /** Made by the cache, where the handler gave none. */
  readonly etag: string | undefined;
  /** The age in milliseconds that it had when it was stored, and its two stale windows. */
  readonly age: number;
  readonly staleWhileRevalidate: number;
  readonly staleIfError: number;
  /** The path that it was stored for, whose tag the entry has. For a put that waits for its reader, that of the write. */
  readonly path: string;
  /** Set if its declaration has let other paths with the same key have it. */
  readonly sharedKey?: true | undefined;
  /** The parts of the request that its variant has because its handler read them. Absent if nobody recorded that. */
  readonly read?: readonly string[] | undefined;
  /** For a put that waits for its reader: what its own handler read, and the digest of those values. */
  readonly putRead?: { readonly parts: readonly string[]; readonly digest: string } | undefined;
  /** When its load began, if that was a refresh on a route with `refreshWhen`. */
  readonly forcedAt?: number | undefined;
  readonly route: string | undefined;
  /** The `ttl` that a put asked for. */
  readonly ttl: number | undefined;
}

/** Stands in a variant's place when the response depends on more of the request: see read/variants.ts. */
export interface VaryNote {
  readonly kind: 'vary';
  readonly names: readonly string[];
  readonly reads?: readonly (readonly string[])[];
  /** How many variants it has gained, in a period that ends at `until`. */
  readonly added?: { readonly count: number; readonly until: number };
  readonly path?: string;
}

/** Stands in a variant's place when the handler signs people in by something that the cache cannot see. */
export interface PersonalNote {
  readonly kind: 'personal';
}

export type Stored = StoredResponse | VaryNote | PersonalNote;

/** Smaller bodies are not worth compressing, and as text they cost less to keep and to send than a Buffer. */
const SMALL_BODY = 1024;
const CONTENT_TYPES = ['application/json', 'text/html', 'text/plain'].map((type) => `${type}; charset=utf-8`);
const RESPONSE_OVERHEAD = 336;

/** Hop-by-hop headers (RFC 9111, 3.1), and those that are made anew for each response. */
const NOT_KEPT: ReadonlySet<string> = new Set([
  ...['connection', 'keep-alive', 'proxy-connection', 'te', 'transfer-encoding', 'upgrade'],
  ...['proxy-authenticate', 'proxy-authentication-info', 'proxy-authorization'],
  ...['content-length', 'age', 'vary'],
]);

export interface Content extends EncodedBody {
  readonly result?: StoredResponse['result'];
  readonly method?: StoredResponse['method'];
  readonly writing?: WriteMode | undefined;
  readonly given?: HandlerBody | undefined;
}

export type Mutable<T> = { -readonly [Name in keyof T]: T[Name] };

export function toStored(response: ResponseHeaders, content: Content, compress: boolean): Mutable<StoredResponse> {
  const headers: HeaderList[number][] = [];
  const appended: HeaderList[number][] = [];
  const hopByHop = parseNames(response.get('connection'));
  for (const field of response.fields) {
    const lower = field.lowerName;
    if (NOT_KEPT.has(lower) || hopByHop.includes(lower) || (content.decoded && lower === 'content-encoding')) continue;
    (field.appended ? appended : headers).push(
      field.name,
      typeof field.value === 'string' ? keepValue(lower, field.value) : field.value.map(ownText),
    );
  }
  const { status, message, removed } = response;
  const body = hasNoBody(status) || content.body === undefined ? undefined : keepBody(content.body);
  const encoded = response.has('content-encoding') && !content.decoded;
  const wantsEtag = body !== undefined && status >= 200 && status < 300 && !response.has('etag');
  return {
    kind: 'response',
    status,
    message: message && message !== STATUS_CODES[status] ? message : undefined,
    headers: headers.slice(),
    edits: appended.length > 0 || removed.length > 0 ? { appended, removed } : undefined,
    vary: response.get('vary'),
    body,
    gzip: content.gzip,
    br: content.br,
    compressible:
      compress && !encoded && (content.decoded || ((body?.length ?? 0) > SMALL_BODY && isCompressible(response))),
    result: content.result,
    method: content.method,
    wrapped: undefined,
    writing: content.writing,
    // What compression made of the handler's value is not what a client without that encoding is given.
    given: content.decoded && !content.given?.raw ? undefined : content.given,
    etag: wantsEtag ? weakEtagOf(body) : undefined,
    age: parseSeconds(response.get('age') || undefined) ?? 0,
    staleWhileRevalidate: 0,
    staleIfError: 0,
    path: '',
    sharedKey: undefined,
    read: undefined,
    forcedAt: undefined,
    route: undefined,
    ttl: undefined,
  };
}

/** Nearly all responses have one of a few types, which their entries share. */
function keepValue(lowerName: string, value: string): string {
  const known = lowerName === 'content-type' ? CONTENT_TYPES.find((type) => type === value) : undefined;
  return known ?? ownText(value);
}

function isCompressible(response: ResponseHeaders): boolean {
  return compressible(response.get('content-type')) === true && !response.cacheControl.has('no-transform');
}

function keepBody(body: Body): Body {
  if (typeof body !== 'string') return body.length <= SMALL_BODY && isUtf8(body) ? body.toString() : ownCopy(body);
  if (body.length > SMALL_BODY) return ownBytes(body);
  // By way of bytes even when it stays text, because a slice of a long string would keep all of that alive.
  const bytes = Buffer.from(body);
  return bytes.length <= SMALL_BODY ? bytes.toString() : ownCopy(bytes);
}

export function headerOf({ headers }: StoredResponse, lowerName: string): string | undefined {
  for (let i = 0; i < headers.length; i += 2) {
    const name = headers[i] as string;
    if (name.length === lowerName.length && name.toLowerCase() === lowerName) return textOf(headers[i + 1]);
  }
  return undefined;
}

export function validatorsOf(stored: StoredResponse): Validators {
  return { etag: headerOf(stored, 'etag'), lastModified: headerOf(stored, 'last-modified') };
}

/** The status and headers that `stored` was made from, as far as they were kept. */
export function headersOf(stored: StoredResponse): ResponseHeaders {
  const fields: Field[] = [];
  const add = (list: HeaderList, appended: boolean): void => {
    for (let i = 0; i < list.length; i += 2) fields.push(fieldOf(list[i] as string, list[i + 1]!, appended));
  };
  add(stored.headers, false);
  add(stored.edits?.appended ?? [], true);
  if (stored.vary) add(['Vary', stored.vary], false);
  return new ResponseHeaders(stored.status, stored.message, fields, stored.edits?.removed ?? []);
}

export function parseJson(contentType: string, body: Body | undefined): unknown {
  try {
    return body !== undefined && isJson(contentType) ? JSON.parse(body.toString()) : undefined;
  } catch {
    return undefined;
  }
}

export function resultOf(stored: StoredResponse): unknown {
  const value = stored.result && restore(stored.result);
  if (stored.result && !(stored.method && toBody(value, undefined) !== undefined)) return value;
  return parseJson(headerOf(stored, 'content-type') ?? '', toBody(value, undefined) ?? stored.body);
}

export function sizeOf(stored: Stored): number {
  if (stored.kind !== 'response') return 64 + sizeOfText(JSON.stringify(stored)) * 2;
  let size = RESPONSE_OVERHEAD + sizeOfText(stored.path) + stored.vary.length + (stored.result?.size ?? 0);
  for (const text of stored.headers) size += 16 + textOf(text).length;
  if (stored.given) size += 64 + (stored.given.copy?.size ?? 0) + 160 * (stored.given.shared?.length ?? 0);
  for (const name of stored.read ?? stored.putRead?.parts ?? []) size += 8 + sizeOfText(name);
  if (stored.edits) size += 96 + sizeOfText(stored.edits.appended.join() + stored.edits.removed.join());
  return size + sizeOfPart(stored.body) + sizeOfPart(stored.gzip) + sizeOfPart(stored.br) + sizeOfPart(stored.etag);
}

function sizeOfPart(part: Body | undefined): number {
  if (part === undefined) return 0;
  return typeof part === 'string' ? sizeOfText(part) : BUFFER_OVERHEAD + part.length;
}

/** The request headers by which the handler's response differs. Encodings are the cache's own job, where it can do it. */
export function variantHeaders(stored: StoredResponse, compress: boolean): string[] {
  const names = parseNames(stored.vary);
  const encoded = headerOf(stored, 'content-encoding') !== undefined;
  if (encoded) return names.includes('accept-encoding') ? names : [...names, 'accept-encoding'];
  if (!compress || !names.includes('accept-encoding')) return names;
  // The handler has encodings of its own, which the cache may not make for it.
  return isBoundToBytes(headersOf(stored)) ? names : names.filter((name) => name !== 'accept-encoding');
}

export function ageOf(entry: Entry, now: number): string {
  return String(Math.floor(((entry.value as StoredResponse).age + Math.max(0, now - entry.storedAt)) / 1000));
}

/** Whether this process can send it. Earlier releases stored the response to one request's range or condition. */
export function isServable({ status, given, result }: StoredResponse, core: Core): boolean {
  const { classes } = core;
  const canDecode = (): boolean => restoreWith(classes, result!) !== undefined;
  if (result?.instances && !(canRestore(classes, result) && core.attempt('decode of classes', canDecode, false)))
    return false;
  return (status === 200 || !isAboutTheRequest(status)) && (!given?.copy || canRestoreObjects(given.copy));
}

/** Whether it may be sent where `res.json` is wrapped. JSON that was stored without the wrapper would skip it. */
export function suitsWrapper(stored: StoredResponse): boolean {
  return stored.result !== undefined || stored.wrapped === true || !isJson(headerOf(stored, 'content-type') ?? '');
}
