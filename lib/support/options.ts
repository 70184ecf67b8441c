import bytes from 'bytes';
import { KeepfreshError, show, suggest } from './errors.js';

/** Bytes, or text with a unit: `'512kb'`, `'64mb'`. */
export type Size = number | string;

export function badOption(place: string, value: unknown, wanted: string): KeepfreshError {
  return new KeepfreshError('KEEPFRESH_BAD_OPTION', `${place} is ${show(value)}. Give ${wanted}.`);
}

/** Throws unless `options` is an object with only `known` names. */
export function checkNames(options: unknown, known: readonly string[], place: string): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw badOption(`the options argument of ${place}`, options, 'an object');
  }
  for (const name of Object.keys(options)) {
    if (known.includes(name)) continue;
    throw new KeepfreshError('KEEPFRESH_UNKNOWN_OPTION', `${place} has no option "${name}". ${suggest(name, known)}`);
  }
}

export function optional<T>(
  value: T | undefined,
  type: 'boolean' | 'function' | 'string',
  place: string,
): T | undefined {
  if (value === undefined || typeof value === type) return value;
  throw badOption(place, value, type === 'boolean' ? 'true or false' : `a ${type}`);
}

export function oneOf<T extends string>(value: T | undefined, choices: readonly [T, ...T[]], place: string): T {
  if (value === undefined) return choices[0];
  if (choices.includes(value)) return value;
  throw badOption(place, value, choices.map((choice) => `"${choice}"`).join(' or '));
}

export function listOf<T>(value: readonly T[], accepts: (item: T) => boolean, place: string, wanted: string): T[] {
  if (!Array.isArray(value)) throw badOption(place, value, `a list of ${wanted}`);
  for (const item of value as T[]) if (!accepts(item)) throw badOption(`an item of ${place}`, item, wanted);
  return [...(value as T[])];
}

export function parseCount(value: unknown, place: string): number {
  if (Number.isSafeInteger(value) && (value as number) > 0) return value as number;
  throw badOption(place, value, 'a whole number above zero');
}

export function parseSize(value: unknown, place: string): number {
  const size = typeof value === 'string' && /^\d+(\.\d+)? ?[kmgt]?b$/i.test(value) ? bytes.parse(value) : value;
  if (typeof size === 'number' && size >= 1 && Number.isFinite(size)) return size;
  throw badOption(place, value, 'a number of bytes above zero, or text such as "64mb"');
}

export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown> | null | undefined)?.[name] === 'function');
}
