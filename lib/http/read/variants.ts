/*
 * Which variant a response belongs in is known only after its handler has run. So the variant that a request starts from
 * may hold an index in place of a response. The index names the request headers in the response's `Vary`, and each set of
 * request parts that a load has read. A reader tries each set with its own values.
 *
 * An entry's variant has the names and the values of all that its own load read. So whatever becomes of the index, an
 * entry is found only by requests that agree on those.
 */
import type { IncomingHttpHeaders } from 'node:http';
import type { Entry } from '../../stores/contract.js';
import { refuse, type Result } from '../../support/result.js';
import type { Exchange } from '../exchange.js';
import { selectHeaders } from '../protocol/fields.js';
import { digestOfParts } from '../request/request-parts.js';
import type { VaryNote } from '../response/stored.js';

/** Past this many sets, each new one includes the others. */
const MAX_SETS = 8;
/** How many variants by what was read one URL may gain within the lifetime of the first of them. */
export const MAX_READ_VARIANTS = 1000;

const NONE: readonly string[] = [];
const NOTHING_READ: readonly (readonly string[])[] = [NONE];

/** What picks a response's variant, beside what was known before the handler. */
export interface Varying {
  /** The request headers in its `Vary`. */
  readonly names: readonly string[];
  readonly read: readonly string[];
}

export const NOT_VARYING: Varying = { names: NONE, read: NONE };

export function variantFor(
  base: string,
  { names, read }: Varying,
  headers: IncomingHttpHeaders,
  exchange: Exchange,
): string {
  const named = names.length === 0 ? base : `${base}\n${selectHeaders(headers, names)}`;
  return read.length === 0 ? named : `${named}\nread ${digestOfParts(read, headers, exchange)}`;
}

/** Newest first. */
export function waysIn({ names, reads = NOTHING_READ }: VaryNote): Varying[] {
  return reads.map((read) => ({ names, read }));
}

/** The index with one more entry, and how that entry varies. `isNew` is false if it takes the place of another. */
export function extendIndex(
  known: VaryNote | undefined,
  own: Varying,
  { storedAt, expiresAt }: Entry,
  path: string,
  isNew: boolean,
): Result<{ note: VaryNote; varying: Varying }> {
  const others = (known?.reads ?? []).filter((read) => read.join() !== own.read.join());
  const isFull = others.length >= MAX_SETS;
  const read = isFull ? [...new Set([own.read, ...others].flat())].sort() : own.read;
  const { count, until } = known?.added && storedAt < known.added.until ? known.added : { count: 0, until: expiresAt };
  const isAdded = isNew && read.length > 0;
  if (isAdded && count >= MAX_READ_VARIANTS) return refuse('too-many-variants');
  const added = { count: count + Number(isAdded), until };
  const note: VaryNote = { kind: 'vary', names: own.names, reads: isFull ? [read] : [read, ...others], added, path };
  return { ok: true, note, varying: { names: own.names, read } };
}
