import { hash } from 'node:crypto';
import { dependencyTag } from '../keys/key.js';
import type { Entry, Ticket } from '../stores/contract.js';
import { ownText, sizeOfText } from '../support/bytes.js';
import { all, andThen, type MaybePromise } from '../support/maybe.js';
import { findChange, nameOfValue, type Sources } from './checker.js';
import { isTable, showName } from './names.js';
import type { Reads } from './reads.js';
import type { Basis, Source } from './source.js';
import { addWitness, positionOf } from './witness.js';

export type Refusal = NonNullable<Reads['refusal']> | 'overtaken' | 'lifetime' | 'store-full' | 'key-too-long';

/** A tracked load that is under way. */
export interface TrackedLoad {
  readonly reads: Reads;
  /** Of the names' history, from before its loader ran. Absent if that is out of use. */
  readonly ticket: Ticket | undefined;
}

/** The tag of every table's witness. */
export const TABLES = 'tables';

/** The names that a load has read, by itself and through its statements. */
export function namesIn({ names, readings, batches, overheard, inherited }: Reads): MaybePromise<string[]> {
  const counting = new Map([...(readings.size > 0 ? readings : overheard), ...batches]);
  return andThen(all(Array.from(counting.values(), (reading) => reading())), (found) => [
    ...new Set([...names, ...inherited.flatMap((basis) => basis.names), ...found.flatMap((each) => [...each])]),
  ]);
}

/** Makes the witnesses for what a load has read, to last `until` then. Fails if any of it has changed since. */
export function prove(
  sources: Sources,
  source: Source,
  load: TrackedLoad,
  names: string[],
  until: number,
): MaybePromise<Basis | Refusal> {
  const { reads } = load;
  const history = sources.namesOf(source);
  if (reads.refusal || !load.ticket) return reads.refusal ?? 'store-error';
  const ticket = history.backdate(load.ticket, reads.beginning);
  const witnesses = names.map((name) => addWitness(history, ticket, name, '', isTable(name) ? [TABLES] : [], until));
  const values = reads.inherited.flatMap((basis) => basis.values);
  for (const read of reads.values.values()) {
    const { source: cache, key } = read;
    // One of another manager.
    if (sources.cache(cache.name) !== cache) continue;
    if ('entry' in read) values.push({ cache: cache.name, key, id: read.entry.id });
    else {
      const variant = `witness\n${hash('sha1', JSON.stringify(read.tags), 'base64url')}`;
      witnesses.push(addWitness(cache, read.ticket, key, variant, read.tags, until));
      values.push({ cache: cache.name, key, variant, at: positionOf(cache, read.ticket), basis: read.basis });
    }
  }
  return andThen(all(witnesses), (refusals) => {
    const refusal = refusals.find(Boolean) as Refusal | undefined;
    if (refusal) return refusal;
    const basis = { names: names.map(ownText), at: positionOf(history, ticket), values };
    return values.length === 0
      ? basis
      : andThen(findChange(sources, source, basis), (change) => (change ? 'overtaken' : basis));
  });
}

/** How many of an entry's dependencies it shows as tags. */
const MAX_SHOWN = 20;

/** The entry with its basis, and fresh no longer than the values that it was made from. */
export function withBasis(entry: Entry, basis: Basis, reads: Reads | undefined): Entry | Refusal {
  let { freshUntil } = entry;
  let size = entry.size + 120;
  for (const read of reads?.values.values() ?? [])
    if ('entry' in read) freshUntil = Math.min(freshUntil, read.entry.freshUntil);
  for (const name of basis.names) size += 8 + sizeOfText(name);
  for (const { key } of basis.values) size += 160 + sizeOfText(key);
  if (freshUntil <= entry.storedAt && freshUntil < entry.freshUntil) return 'lifetime';
  const shown = dependenciesOf(basis).slice(0, MAX_SHOWN).map(dependencyTag);
  const expiresAt = freshUntil < entry.freshUntil ? freshUntil + graceLeft(entry) : entry.expiresAt;
  return {
    ...entry,
    value: { ...(entry.value as object), basis },
    size,
    tags: [...entry.tags, ...shown],
    freshUntil,
    expiresAt,
  };
}

function graceLeft({ freshUntil, expiresAt }: Entry): number {
  return freshUntil === Infinity ? 0 : expiresAt - freshUntil;
}

/** For people to read. */
export function dependenciesOf({ names, values }: Basis): string[] {
  return [...new Set([...names.map(showName), ...values.map(nameOfValue)])];
}
