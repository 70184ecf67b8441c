import { hash } from 'node:crypto';
import { dependencyTag } from '../keys/key.js';
import type { Entry, Ticket } from '../stores/contract.js';
import { ownText, sizeOfText } from '../support/bytes.js';
import { all } from '../support/maybe.js';
import { refuse, type Result } from '../support/result.js';
import { findChange, nameOfValue, type Sources } from './checker.js';
import { addMarker, positionOf } from './markers.js';
import { NameSet, variantOf } from './name-set.js';
import { showName } from './names.js';
import type { Reads } from './reads.js';
import type { Dependencies, Source } from './source.js';

/** A tracked load that is under way. */
export interface TrackedLoad {
  /** What its loader or handler reads. */
  readonly reads: Reads;
  /** For a route: the same, with what outer middleware has read. */
  readonly request: Reads | undefined;
  /** Of the names' history, from before its loader ran. Absent if that is out of use. */
  readonly ticket: Ticket | undefined;
}

/** Makes the markers for what a load has read, to last `until` then. Fails if any of it has changed since. */
export async function prove(
  sources: Sources,
  source: Source,
  load: TrackedLoad,
  read: NameSet,
  until: number,
): Promise<Result<{ dependencies: Dependencies }>> {
  const reads = load.request ?? load.reads;
  const history = sources.namesOf(source);
  if (reads.refusal || !load.ticket) return refuse(reads.refusal ?? 'store-error');
  const ticket = history.backdate(load.ticket, reads.startTime);
  const { inherited } = load.reads;
  const names = new Set([...read.names, ...inherited.flatMap((each) => each.names)]);
  const keys = new Set([
    ...read.keysRead(),
    ...inherited.flatMap((each) => each.markers ?? new NameSet(each.names).keysRead()),
  ]);
  const markers = Array.from(keys, (key) => addMarker(history, ticket, key, variantOf(key), [], until));
  const values = inherited.flatMap((each) => each.values);
  for (const value of reads.values.values()) {
    const { source: cache, key } = value;
    // One of another manager.
    if (sources.cache(cache.name) !== cache) continue;
    if ('entry' in value) values.push({ cache: cache.name, key, id: value.entry.id });
    else {
      const variant = `witness\n${hash('sha1', JSON.stringify(value.tags), 'base64url')}`;
      markers.push(addMarker(cache, value.ticket, key, variant, value.tags, until));
      values.push({ cache: cache.name, key, variant, at: positionOf(cache, value.ticket), basis: value.dependencies });
    }
  }
  for (const marker of await all(markers)) if (!marker.stored) return refuse(marker.reason);
  const dependencies = {
    names: Array.from(names, ownText),
    markers: [...keys],
    at: positionOf(history, ticket),
    values,
  };
  const change = values.length > 0 && (await findChange(sources, source, dependencies));
  return change ? refuse('overtaken') : { ok: true, dependencies };
}

/** How many of an entry's dependencies it shows as tags. */
const MAX_SHOWN = 20;

/** The entry with its dependencies, and fresh no longer than the values that it was made from. */
export function withDependencies(
  entry: Entry,
  dependencies: Dependencies,
  reads: Reads | undefined,
  maxTtl = Infinity,
): Result<{ entry: Entry }> {
  let freshUntil = Math.min(entry.freshUntil, entry.storedAt + maxTtl);
  let size = entry.size + 120;
  for (const read of reads?.values.values() ?? [])
    if ('entry' in read) freshUntil = Math.min(freshUntil, read.entry.freshUntil);
  for (const name of [...dependencies.names, ...(dependencies.markers ?? [])]) size += 8 + sizeOfText(name);
  for (const { key } of dependencies.values) size += 160 + sizeOfText(key);
  if (freshUntil <= entry.storedAt && freshUntil < entry.freshUntil) return refuse('lifetime');
  const shown = describeDependencies(dependencies).slice(0, MAX_SHOWN).map(dependencyTag);
  const expiresAt = freshUntil < entry.freshUntil ? freshUntil + graceLeft(entry) : entry.expiresAt;
  const [value, tags] = [{ ...(entry.value as object), basis: dependencies }, [...entry.tags, ...shown]];
  return { ok: true, entry: { ...entry, value, size, tags, freshUntil, expiresAt } };
}

function graceLeft({ freshUntil, expiresAt }: Entry): number {
  return freshUntil === Infinity ? 0 : expiresAt - freshUntil;
}

/** For people to read. */
export function describeDependencies({ names, values }: Dependencies): string[] {
  return [...new Set([...names.map(showName), ...values.map(nameOfValue)])];
}
