import { formerSpellings } from '../../keys/former-spelling.js';
import { type Change, type Entry, KEY_TAG } from '../../stores/contract.js';

/** Makes a change reach what instances of version 0.1 have stored under their spelling of its names. */
export function withFormerNames(change: Change): Change {
  const keys = formerSpellings([...change.keys, ...change.puts.map(({ key }) => key)]);
  const tags = formerSpellings(change.tags);
  const puts = change.puts.map((put) => ({ ...put, entry: withFormerTags(put.key, put.entry) }));
  return { ...change, keys: [...change.keys, ...keys], tags: [...change.tags, ...tags], puts };
}

/** Lets an instance of version 0.1 evict an entry under its spelling. */
export function withFormerTags(key: string, entry: Entry): Entry {
  const tags = formerTagsOf(key, entry.tags);
  return tags.length === 0 ? entry : { ...entry, tags: [...new Set([...entry.tags, ...tags])] };
}

export function formerTagsOf(key: string, tags: readonly string[]): string[] {
  return [...formerSpellings([key]).map((former) => KEY_TAG + former), ...formerSpellings(tags)];
}
