import { promisify } from 'node:util';
import zlib from 'node:zlib';
import Negotiator from 'negotiator';
import { ownCopy } from '../../support/bytes.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { Body } from './body.js';
import { parseNames } from './fields.js';
import type { ResponseHeaders } from './response-headers.js';

export type Encoding = 'gzip' | 'br';

/** A body, with the copies of it that exist in an encoding. */
export interface EncodedBody {
  readonly body?: Body | undefined;
  readonly gzip?: Buffer | undefined;
  readonly br?: Buffer | undefined;
  /** `body` has been freed of the encoding that the headers name. */
  readonly decoded?: boolean | undefined;
}

type Transform = (input: Body, options: object) => Promise<Buffer>;

/** Brotli's default of 11 takes a hundred times longer, while the first reader waits, for a few percent. */
const BROTLI = { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 5 } };
const DECODERS = { gzip: 'gunzip', br: 'brotliDecompress', deflate: 'inflate', zstd: 'zstdDecompress' } as const;
export const DIGEST_HEADERS: readonly string[] = ['content-md5', 'digest', 'content-digest', 'repr-digest'];
const MAX_REMEMBERED = 64;

function transform(name: string): Transform | undefined {
  const run = (zlib as unknown as Record<string, ((...args: unknown[]) => void) | undefined>)[name];
  return run && (promisify(run) as Transform);
}

/** Whether the headers describe these very bytes, or forbid others, so that the handler's encoding must stay. */
export function isBoundToBytes(headers: ResponseHeaders): boolean {
  if (headers.cacheControl.has('no-transform') || headers.get('etag').startsWith('"')) return true;
  // Compression middleware drops the length. With one, the ranges on offer are of the encoded bytes.
  if (headers.get('accept-ranges') === 'bytes' && headers.has('content-length')) return true;
  return DIGEST_HEADERS.some((name) => headers.has(name));
}

/** Undoes the encoding of inner compression middleware, so that one entry serves clients of every encoding. */
export function decode(headers: ResponseHeaders, body: Body | undefined, maxSize: number): MaybePromise<EncodedBody> {
  if (!headers.has('content-encoding') || body === undefined) return { body };
  const encoding = headers.get('content-encoding').toLowerCase();
  const negotiated = parseNames(headers.get('vary')).includes('accept-encoding') && !isBoundToBytes(headers);
  const decoder =
    negotiated && Object.hasOwn(DECODERS, encoding) && transform(DECODERS[encoding as keyof typeof DECODERS]);
  if (!decoder) return { body };
  const copy = encoding === 'gzip' || encoding === 'br' ? { [encoding]: ownCopy(Buffer.from(body)) } : {};
  return decoder(body, { maxOutputLength: Math.floor(maxSize) }).then(
    (plain) => ({ body: plain, decoded: true, ...copy }),
    () => ({ body }),
  );
}

export function encode(body: Body, encoding: Encoding): Promise<Buffer> {
  return encoding === 'br' ? transform('brotliCompress')!(body, BROTLI) : transform('gzip')!(body, {});
}

/** Chooses an encoding by `Accept-Encoding`, of which clients send only a few different values. */
export class EncodingChooser {
  private readonly choices = new Map<string, Encoding | null>();

  choose(accepted: string | undefined): Encoding | undefined {
    if (!accepted) return undefined;
    let choice = this.choices.get(accepted);
    if (choice === undefined) {
      const negotiator = new Negotiator({ headers: { 'accept-encoding': accepted } });
      const offered = ['br', 'gzip', 'identity'];
      const best = (negotiator.encoding as (...args: unknown[]) => unknown)(offered, { preferred: offered });
      choice = best === 'br' || best === 'gzip' ? best : null;
      if (this.choices.size >= MAX_REMEMBERED) this.choices.clear();
      this.choices.set(accepted, choice);
    }
    return choice ?? undefined;
  }
}
