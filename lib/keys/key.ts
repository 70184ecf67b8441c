import type { Classes } from '../support/classes.js';
import { KeepfreshError, show } from '../support/errors.js';
import { kindOf } from '../support/kinds.js';
import { hasMethods } from '../support/options.js';
import { digestOf } from './digest.js';

/** A Date, an object with `toHexString`, or an instance of a class that has `encode` in the cache's `classes`. */
type KeyObject = object & { toString(): string; then?: never; call?: never; [Symbol.iterator]?: never };

export type KeyPart = string | number | bigint | boolean | KeyObject;
/** Text is taken as it is. A list is its parts, each escaped, joined by `:`. Tags have the same form. */
export type Key = KeyPart | readonly KeyPart[];

/** Starts the names that keepfresh makes itself. A user's name that starts with it gets a second one. */
const RESERVED = '\0';

export const urlKey = (path: string): string => `${RESERVED}u${path}`;
export const callKey = (functionName: string, digest: string): string => `${RESERVED}f${functionName}(${digest})`;
export const pathTag = (normalPath: string): string => `${RESERVED}p${normalPath}`;

/** Only shows what an entry depends on. */
export const dependencyTag = (name: string): string => `${RESERVED}d${name.slice(0, 200)}`;

export function userName(text: string): string {
  return text.charCodeAt(0) === 0 ? RESERVED + text : text;
}

export type NameKind = 'name' | 'url' | 'call' | 'path' | 'dependency' | 'key';

const KINDS: Readonly<Record<string, NameKind>> = { u: 'url', f: 'call', p: 'path', d: 'dependency', k: 'key' };

/** Takes a stored key or tag apart for display. */
export function readName(name: string): { kind: NameKind; text: string } {
  if (name[0] !== RESERVED) return { kind: 'name', text: name };
  const kind = KINDS[name[1]!];
  return kind ? { kind, text: name.slice(2) } : { kind: 'name', text: name.slice(1) };
}

/** The text of a value that can be part of a key. */
export function partText(value: unknown, classes?: Classes): string | undefined {
  if (typeof value === 'string') return value;
  if (typeof value === 'number') return Number.isFinite(value) ? String(value) : undefined;
  if (typeof value === 'object') return value === null ? undefined : objectText(value, classes);
  return typeof value === 'bigint' || typeof value === 'boolean' ? String(value) : undefined;
}

/** An id has the text that it has in a URL, so that a service and a route can name one entry. */
function objectText(value: object, classes: Classes | undefined): string | undefined {
  if (hasMethods(value, 'toHexString')) return partText((value as { toHexString(): unknown }).toHexString());
  if (kindOf(value) === 'Date') return Number.isNaN(Number(value)) ? undefined : (value as Date).toISOString();
  const codec = classes?.of(value)?.codec;
  if (!codec) return undefined;
  const encoded = codec.encode(value);
  if (typeof encoded !== 'object' || encoded === null) return partText(encoded);
  return partText(encoded) ?? digestOf(encoded, classes);
}

/** Makes a function that escapes `%`, `:` and the `separators`. */
export function escaper(separators: string): (text: string) => string {
  const members = `%:${separators}`.split('').map((char) => `\\u${hex(char, 4)}`);
  const any = new RegExp(`[${members.join('')}]`);
  const each = new RegExp(any, 'g');
  const escape = (char: string): string => (char > '\xff' ? `%u${hex(char, 4)}` : `%${hex(char, 2)}`);
  return (text) => (any.test(text) ? text.replace(each, escape) : text);
}

function hex(char: string, digits: number): string {
  return char.charCodeAt(0).toString(16).toUpperCase().padStart(digits, '0');
}

export const escapePart: (text: string) => string = escaper('');

/** The stored form of a key or tag, if `value` is one. */
export function tryKey(value: unknown, classes: Classes): string | undefined {
  // An object is spelled as a template spells it.
  if (typeof value !== 'object') {
    const text = partText(value);
    return text === undefined ? undefined : userName(text);
  }
  const parts = Array.from(Array.isArray(value) ? value : [value], (part) => partText(part, classes));
  if (parts.length === 0 || parts.includes(undefined)) return undefined;
  return userName((parts as string[]).map(escapePart).join(':'));
}

export function toKey(value: unknown, classes: Classes): string {
  const key = typeof value === 'string' ? userName(value) : tryKey(value, classes);
  if (key !== undefined) return key;
  throw new KeepfreshError(
    'KEEPFRESH_BAD_KEY',
    `${show(value)} cannot be a key or tag. Give text, a finite number, a Date, an ObjectId, an instance of a class that has ` +
      'encode in classes, or a list of those such as ["person", 7].',
  );
}

export function toKeys(values: Iterable<Key>, classes: Classes, place: string): string[] {
  if (typeof values === 'object' && values !== null && Symbol.iterator in values)
    return Array.from(values, (value) => toKey(value, classes));
  throw new KeepfreshError('KEEPFRESH_BAD_KEY', `${place} is ${show(values)}. Give a list, such as ["a", "b"].`);
}
