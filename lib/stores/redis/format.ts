import { hash } from 'node:crypto';
import { deserialize, serialize } from 'node:v8';
import { ownCopy } from '../../support/bytes.js';
import type { Entry } from '../contract.js';
import { FORMAT_VERSION } from './script/entries.js';

/** JSON has no `Infinity`, and the script's JSON keeps 14 digits. */
const NEVER = 9e13;

/** What the script must know of an entry. It adds `since` and `endsAt`. */
export interface Meta {
  readonly format: number;
  readonly id: string;
  readonly tags: readonly string[];
  readonly size: number;
  readonly tti: number;
  readonly expiresAt: number;
}

export interface StoredMeta extends Meta {
  readonly since: number;
  readonly endsAt: number;
}

/** UTF-8 would turn every lone surrogate into the same character, and so two names into one. */
export const encodeName = (name: string): string => JSON.stringify(name).slice(1, -1);

export function decodeName(text: string): string {
  return text.includes('\\') ? (JSON.parse(`"${text}"`) as string) : text;
}

/** Variants hold scope values and header values, which stay out of Redis. */
export const digest = (text: string): string => hash('sha256', encodeName(text), 'base64url');

/** The script's JSON writes an empty list as `{}`. */
export const listOf = <T>(list: readonly T[] | undefined): readonly T[] => (Array.isArray(list) ? list : []);

export const decodeTime = (time: number): number => (time >= NEVER ? Infinity : time);

export function encodeMeta({ id, size, tti, expiresAt }: Entry, encodedTags: readonly string[]): Meta {
  const capped = { tti: Math.min(tti, NEVER), expiresAt: Math.min(Math.ceil(expiresAt), NEVER) };
  return { format: FORMAT_VERSION, id: String(id), tags: encodedTags, size, ...capped };
}

export function encodeData({ id, storedAt, freshUntil, expiresAt, value }: Entry): Buffer {
  return serialize([id, storedAt, freshUntil, expiresAt, value]);
}

/** Absent if the data cannot be read. */
export function decodeEntry(meta: StoredMeta, data: Buffer): Entry | undefined {
  try {
    // The Buffers in a value are views of its data, which must not keep the whole reply alive.
    const [id, storedAt, freshUntil, expiresAt, value] = deserialize(ownCopy(data)) as [
      number,
      number,
      number,
      number,
      unknown,
    ];
    if (String(id) !== meta.id) return undefined;
    const { size, since, tti } = meta;
    return { id, value, size, tags: listOf(meta.tags).map(decodeName), since, storedAt, freshUntil, expiresAt, tti };
  } catch {
    return undefined;
  }
}
