import { hash } from 'node:crypto';
import { causedBy } from '../support/errors.js';
import { className, kindOf } from '../support/kinds.js';
import { callKey } from './key.js';
import { Unnamed } from './namer.js';

/** The key of one call: the function's name, and a digest of its arguments by value and type. */
export function argumentsKey(functionName: string, args: readonly unknown[]): string | Unnamed {
  try {
    return callKey(functionName, args.length === 0 ? '' : hash('sha256', spell(args, []), 'base64url'));
  } catch (error) {
    const what = `${functionName} ran uncached. Give it a key option, because an argument cannot be part of a key`;
    return new Unnamed(`arguments of ${functionName}`, () => causedBy('KEEPFRESH_BAD_ARGUMENT', what, error));
  }
}

function spell(value: unknown, parents: readonly object[]): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function' || typeof value === 'symbol') throw new Error(`it is a ${typeof value}`);
  if (typeof value !== 'object' || value === null) return Object.is(value, -0) ? '-0' : String(value);
  if (parents.includes(value)) throw new Error('it contains itself');

  const line = [...parents, value];
  const each = (items: Iterable<unknown>): string => Array.from(items, (item) => spell(item, line)).join();
  const kind = kindOf(value);
  switch (kind) {
    case 'Object':
      if (Object.getOwnPropertySymbols(value).length > 0) throw new Error('it has a symbol as a property name');
      return `{${each(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))}}`;
    case 'Array':
      return `[${each(value as unknown[])}]`;
    case 'Map':
    case 'Set':
      return `${kind}(${each(value as Iterable<unknown>)})`;
    case 'Date':
      return `Date(${(value as Date).getTime()})`;
    case 'RegExp':
      return `RegExp(${JSON.stringify(String(value))})`;
    case 'Buffer':
    case 'TypedArray': {
      const { buffer, byteOffset, byteLength } = value as ArrayBufferView;
      return `${className(value)}(${Buffer.from(buffer, byteOffset, byteLength).toString('base64')})`;
    }
    case 'instance':
      throw new Error(`it is an instance of ${className(value)}, which may have hidden state`);
  }
}
