import { promisify } from 'node:util';
import zlib from 'node:zlib';
import Negotiator from 'negotiator';
import { ownCopy } from '../../support/bytes.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { Body } from './body.js';
import { parseNames } from './fields.js';
import type { Head } from './head.js';

export type Coding = 'gzip' | 'br';

/** A body, with the copies of it that exist in a coding. */
export interface CodedBody {
  readonly body?: Body | undefined;
  readonly gzip?: Buffer | undefined;
  readonly br?: Buffer | undefined;
  /** `body` has been freed of the coding that the head names. */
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

/** Whether the head describes these very bytes, or forbids others, so that the handler's coding must stay. */
export function isBoundToBytes(head: Head): boolean {
  if (head.cacheControl.has('no-transform') || head.get('etag').startsWith('"')) return true;
  // Compression middleware drops the length. With one, the ranges on offer are of the coded bytes.
  if (head.get('accept-ranges') === 'bytes' && head.has('content-length')) return true;
  return DIGEST_HEADERS.some((name) => head.has(name));
}

/** Undoes the coding of inner compression middleware, so that one entry serves clients of every coding. */
export function decode(head: Head, body: Body | undefined, maxSize: number): MaybePromise<CodedBody> {
  if (!head.has('content-encoding') || body === undefined) return { body };
  const coding = head.get('content-encoding').toLowerCase();
  const negotiated = parseNames(head.get('vary')).includes('accept-encoding') && !isBoundToBytes(head);
  const decoder = negotiated && Object.hasOwn(DECODERS, coding) && transform(DECODERS[coding as keyof typeof DECODERS]);
  if (!decoder) return { body };
  const copy = coding === 'gzip' || coding === 'br' ? { [coding]: ownCopy(Buffer.from(body)) } : {};
  return decoder(body, { maxOutputLength: Math.floor(maxSize) }).then(
    (plain) => ({ body: plain, decoded: true, ...copy }),
    () => ({ body }),
  );
}

export function encode(body: Body, coding: Coding): Promise<Buffer> {
  return coding === 'br' ? transform('brotliCompress')!(body, BROTLI) : transform('gzip')!(body, {});
}

/** Chooses a coding by `Accept-Encoding`, of which clients send only a few different values. */
export class CodingChooser {
  private readonly choices = new Map<string, Coding | null>();

  choose(accepted: string | undefined): Coding | undefined {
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
