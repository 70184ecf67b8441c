import { hash } from 'node:crypto';
import type { Classes } from '../support/classes.js';
import { className, kindOf } from '../support/kinds.js';
import { hasMethods } from '../support/options.js';

/** The same for equal values, with their types and in any order of properties. Throws if a value has no such spelling. */
export function digestOf(value: unknown, classes: Classes | undefined): string {
  return hash('sha256', spell(value, [], classes), 'base64url');
}

function spell(value: unknown, parents: readonly object[], classes: Classes | undefined): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (typeof value === 'function' || typeof value === 'symbol') throw new Error(`it is a ${typeof value}`);
  if (typeof value !== 'object' || value === null) return Object.is(value, -0) ? '-0' : String(value);
  if (parents.includes(value)) throw new Error('it contains itself');

  const line = [...parents, value];
  const each = (items: Iterable<unknown>): string => Array.from(items, (item) => spell(item, line, classes)).join();
  const kind = hasMethods(value, 'toHexString') ? 'instance' : kindOf(value);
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
    case 'instance': {
      if (hasMethods(value, 'toHexString')) return `Id(${each([(value as { toHexString(): unknown }).toHexString()])})`;
      const { name, codec } = classes?.of(value) ?? {};
      if (codec) return `Instance(${each([name, codec.encode(value)])})`;
      throw new Error(
        `it is an instance of ${className(value)}, which may have hidden state, and has no encode in classes`,
      );
    }
  }
}
