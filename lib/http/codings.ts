import { promisify } from 'node:util';
import zlib from 'node:zlib';
import Negotiator from 'negotiator';
import type { Core } from '../cache/core.js';
import type { Entry } from '../stores/contract.js';
import { ownCopy } from '../support/bytes.js';
import type { MaybePromise } from '../support/maybe.js';
import type { Body } from './exchange.js';
import { parseNames } from './fields.js';
import type { Head } from './head.js';
import { type Coding, type Content, sizeOf, type StoredResponse } from './stored.js';

type Transform = (input: Body, options: object) => Promise<Buffer>;

/** Brotli's default of 11 takes a hundred times longer, while the first reader waits, for a few percent. */
const BROTLI = { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 5 } };
const DECODERS = { gzip: 'gunzip', br: 'brotliDecompress', deflate: 'inflate', zstd: 'zstdDecompress' } as const;
const MAX_REMEMBERED = 64;

function transform(name: string): Transform | undefined {
  const run = (zlib as unknown as Record<string, ((...args: unknown[]) => void) | undefined>)[name];
  return run && (promisify(run) as Transform);
}

/** Undoes the coding of inner compression middleware, so that one entry serves clients of every coding. */
export function decode(head: Head, body: Body | undefined, maxSize: number): MaybePromise<Content> {
  if (!head.has('content-encoding') || body === undefined) return { body };
  const coding = head.get('content-encoding').toLowerCase();
  const negotiated = parseNames(head.get('vary')).includes('accept-encoding');
  const decoder = negotiated && Object.hasOwn(DECODERS, coding) && transform(DECODERS[coding as keyof typeof DECODERS]);
  if (!decoder) return { body };
  const copy = coding === 'gzip' || coding === 'br' ? { [coding]: ownCopy(Buffer.from(body)) } : {};
  return decoder(body, { maxOutputLength: Math.floor(maxSize) }).then(
    (plain) => ({ body: plain, decoded: true, ...copy }),
    () => ({ body }),
  );
}

/** Chooses a coding for a client, and compresses an entry once for each. */
export class Codings {
  private readonly choices = new Map<string, Coding | null>();
  private readonly running = new Map<string, Promise<StoredResponse>>();

  constructor(private readonly core: Core) {}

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

  /** The response with a copy in this coding, which the entry keeps too. Without one, if compression failed. */
  add(key: string, variant: string, entry: Entry, coding: Coding): Promise<StoredResponse> {
    const id = `${entry.id}${coding}${key}`;
    const running =
      this.running.get(id) ?? this.compress(key, variant, entry, coding).finally(() => this.running.delete(id));
    this.running.set(id, running);
    return running;
  }

  private async compress(key: string, variant: string, entry: Entry, coding: Coding): Promise<StoredResponse> {
    const { core } = this;
    const stored = entry.value as StoredResponse;
    const compressor = transform(coding === 'br' ? 'brotliCompress' : 'gzip')!;
    const bytes = await core.guard(() => compressor(stored.body!, coding === 'br' ? BROTLI : {}));
    if (!bytes) return stored;
    // The other coding may have been added meanwhile.
    const latest = await core.get(key, variant, core.clock.now(), true);
    const value = {
      ...(latest?.id === entry.id ? (latest.value as StoredResponse) : stored),
      [coding]: ownCopy(bytes),
    };
    if (latest?.id === entry.id) await core.amend(key, variant, { ...latest, value, size: sizeOf(value) });
    return value;
  }
}
