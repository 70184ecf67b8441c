import { BUFFER_OVERHEAD, ownCopy, ownText, sizeOfText } from '../../support/bytes.js';
import { className, kindOf } from '../../support/kinds.js';

/** What it takes to copy a value out again: nothing, one spread, a walk, or a walk that tracks shared objects. */
export type Shape = 'reference' | 'flat' | 'tree' | 'graph';

export interface Snapshot {
  readonly shape: Shape;
  readonly data: unknown;
  /** In place of `data`, for a value with instances of named classes. Version 0.1 goes by `data` alone. */
  readonly instances?: Instances | undefined;
}

/** A value in which plain objects stand in for instances. Part of the stored format. */
export interface Instances {
  readonly root: unknown;
  readonly standIns: ReadonlyMap<object, StandIn>;
}

/** What an object stands for: an instance whose fields it has, one that it has `encoded`, or the class itself. */
export interface StandIn {
  readonly name: string;
  readonly kind: 'fields' | 'encoded' | 'class';
  /** The fields that are not enumerable. */
  readonly hidden?: readonly string[];
}

type Fields = Record<string, unknown>;

/** Copies a value, checks that the copy is faithful, and estimates its size. */
export class Copier {
  size = 0;
  shared = false;
  readonly seen = new Map<object, unknown>();

  /** To `measure`, it passes over what it cannot copy, and is good only for its `size`. */
  constructor(private readonly purpose: 'keep' | 'hand out' | 'measure') {}

  copy(value: unknown): unknown {
    if (typeof value === 'function' || typeof value === 'symbol') this.refuse(`a ${typeof value}`);
    if (typeof value !== 'object' || value === null) {
      this.size += typeof value === 'string' ? 8 + sizeOfText(value) : 16;
      return typeof value === 'string' && this.purpose === 'keep' ? ownText(value) : value;
    }
    if (this.seen.has(value)) {
      this.shared = true;
      return this.seen.get(value);
    }
    this.size += 56;
    const kind = kindOf(value);
    if (kind === 'Array') {
      const list = this.keep(value, (value as unknown[]).slice());
      list.forEach((item, index) => (list[index] = this.copy(item)));
      return list;
    }
    if (kind === 'Map') {
      const map = this.keep(value, new Map<unknown, unknown>());
      for (const [key, item] of value as typeof map) map.set(this.copy(key), this.copy(item));
      this.size += 160 + map.size * 24;
      return map;
    }
    if (kind === 'Set') {
      const set = this.keep(value, new Set<unknown>());
      for (const item of value as typeof set) set.add(this.copy(item));
      this.size += 120 + set.size * 16;
      return set;
    }
    if (kind === 'Buffer' || kind === 'TypedArray') {
      this.size += BUFFER_OVERHEAD + (value as Uint8Array).byteLength;
      return this.keep(value, kind === 'Buffer' ? ownCopy(value as Buffer) : (value as Uint8Array).slice());
    }
    if (kind === 'Date' || kind === 'RegExp') {
      this.size += 56;
      return this.keep(value, kind === 'Date' ? new Date(+value) : new RegExp(value as RegExp));
    }
    return kind === 'instance' ? this.copyInstance(value) : this.copyFields(value);
  }

  protected copyInstance(instance: object): unknown {
    this.refuse(`an instance of ${className(instance)}`);
    return this.copyFields(instance);
  }

  private copyFields(value: object): Fields {
    if (Object.getOwnPropertySymbols(value).length > 0) this.refuse('a symbol as a property name');
    if (typeof (value as Fields).toJSON === 'function') this.refuse('an object with a toJSON method');
    // Spreading defines properties, so an own "__proto__" stays data.
    const fields = this.keep<Fields>(value, { ...value });
    if (Reflect.getPrototypeOf(value) === null) Reflect.setPrototypeOf(fields, null);
    for (const name of Object.keys(fields)) fields[name] = this.copy(fields[name]);
    return fields;
  }

  protected keep<T>(original: object, copy: T): T {
    this.seen.set(original, copy);
    return copy;
  }

  private refuse(what: string): void {
    if (this.purpose !== 'measure') throw new Error(`it is or holds ${what}`);
  }
}

/** Throws if the value cannot be copied faithfully. */
export function snapshot(value: unknown, copier = new Copier('keep')): Snapshot & { size: number } {
  const data = copier.copy(value);
  let shape: Shape = copier.shared ? 'graph' : 'tree';
  if (copier.seen.size === 0) shape = 'reference';
  else if (copier.seen.size === 1 && !copier.shared && Reflect.getPrototypeOf(data as object) === Object.prototype) {
    shape = 'flat';
  }
  return { shape, data, size: copier.size };
}

export function estimateSize(value: unknown): number {
  const copier = new Copier('measure');
  try {
    copier.copy(value);
  } catch {
    // A getter threw or the value is too deep; what was counted so far is the estimate.
  }
  return copier.size;
}

export function restore({ shape, data }: Snapshot): unknown {
  if (shape === 'flat') return { ...(data as Fields) };
  if (shape === 'reference') return data;
  return shape === 'tree' ? copyTree(data) : new Copier('hand out').copy(data);
}

/** The quick walk over data that `snapshot` has checked. */
function copyTree(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(copyTree);
  if (value instanceof Date) return new Date(value.getTime());
  if (Reflect.getPrototypeOf(value) !== Object.prototype) return new Copier('hand out').copy(value);
  const fields: Fields = { ...value };
  for (const name in fields) {
    const field = fields[name];
    if (typeof field === 'object' && field !== null) fields[name] = copyTree(field);
  }
  return fields;
}
