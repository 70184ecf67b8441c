export type Kind = 'Object' | 'Array' | 'Date' | 'Map' | 'Set' | 'RegExp' | 'Buffer' | 'TypedArray' | 'instance';

const BUILT_IN = ['Object', 'Array', 'Date', 'Map', 'Set', 'RegExp'];

/** Which built-in an object is; a subclass is an `instance`. Objects of another realm, as under Jest, count too. */
export function kindOf(value: object): Kind {
  const proto = Reflect.getPrototypeOf(value);
  if (proto === Object.prototype || proto === null) return 'Object';
  if (proto === Array.prototype) return 'Array';
  if (proto === Date.prototype) return 'Date';
  if (Buffer.isBuffer(value)) return 'Buffer';
  // Query parsers and some drivers make dictionaries on an empty prototype.
  if (Reflect.getPrototypeOf(proto) === null && Reflect.ownKeys(proto).length === 0) return 'Object';
  const name = className(value);
  if (!Object.hasOwn(proto, 'constructor') || Object.prototype.toString.call(value) !== `[object ${name}]`) {
    return 'instance';
  }
  if (ArrayBuffer.isView(value) && name !== 'DataView') return 'TypedArray';
  return BUILT_IN.includes(name) ? (name as Kind) : 'instance';
}

export function className(value: object): string {
  return (value.constructor as { name?: string } | undefined)?.name || 'an unnamed class';
}
