import { hash } from 'node:crypto';
import { HIDES_STATE, sourceOf } from '../../support/classes.js';
import { className, kindOf } from '../../support/kinds.js';
import { restore, type Snapshot, snapshot } from './copy.js';

/** A copy of a value that may hold class instances. Each is kept as plain fields, beside the id of its class. */
export interface ObjectCopy extends Snapshot {
  readonly size: number;
  readonly classes: readonly string[];
}

interface Parts {
  readonly root: unknown;
  readonly instances: [fields: object, classId: string][];
}

type Fields = Record<string, unknown>;

const MAX_CLASSES = 1000;

/** The classes that this process has met. An id holds a digest of the source, so a changed class is another. */
const prototypes = new Map<string, object>();
const ids = new WeakMap<object, string>();

function idOf(prototype: object): string {
  const known = ids.get(prototype);
  if (known) return known;
  const source = sourceOf(prototype);
  const id = `${className(prototype)} ${hash('sha1', source, 'base64url')}`;
  if (HIDES_STATE.test(source) || prototypes.has(id) || prototypes.size >= MAX_CLASSES) {
    throw new Error(`it holds an instance of ${className(prototype)}`);
  }
  prototypes.set(id, prototype);
  ids.set(prototype, id);
  return id;
}

class Flattener {
  readonly instances: Parts['instances'] = [];
  /** Whether a field was left out. */
  lossy = false;
  private readonly seen = new Map<object, unknown>();

  constructor(private readonly keepsHidden: boolean) {}

  flatten(value: unknown): unknown {
    if (typeof value === 'function') throw new Error('it holds a function');
    if (typeof value !== 'object' || value === null) return value;
    if (this.seen.has(value)) return this.seen.get(value);
    const kind = kindOf(value);
    if (kind !== 'Object' && kind !== 'Array' && kind !== 'instance') return value;
    const copy = (kind === 'Array' ? (value as unknown[]).slice() : { ...value }) as Fields;
    this.seen.set(value, copy);
    if (kind === 'instance') this.noteInstance(value, copy);
    for (const name of Object.keys(copy)) copy[name] = this.flatten(copy[name]);
    return copy;
  }

  private noteInstance(instance: object, fields: Fields): void {
    this.instances.push([fields, idOf(Reflect.getPrototypeOf(instance)!)]);
    if (instance instanceof Error) {
      fields.message = instance.message;
      return;
    }
    this.lossy ||= Reflect.ownKeys(instance).length > Object.keys(fields).length;
    const { toJSON } = instance as { toJSON?: () => unknown };
    if (this.keepsHidden || typeof toJSON !== 'function') return;
    const shown = Object(toJSON.call(instance)) as Fields;
    for (const name of Object.keys(fields)) {
      if (Object.hasOwn(shown, name) && shown[name] === fields[name]) continue;
      delete fields[name];
      this.lossy = true;
    }
  }
}

/** Throws if the value cannot be copied. Without `keepsHidden`, fields that a `toJSON` does not show are left out. */
export function copyObjects(value: unknown, keepsHidden: boolean): { copy: ObjectCopy; lossy: boolean } {
  const flattener = new Flattener(keepsHidden);
  const parts: Parts = { root: flattener.flatten(value), instances: flattener.instances };
  const classes = [...new Set(parts.instances.map(([, id]) => id))];
  return { copy: { ...snapshot(parts), classes }, lossy: flattener.lossy };
}

/** A process learns of a class by copying an instance of it. */
export function canRestoreObjects({ classes }: ObjectCopy): boolean {
  return classes.every((id) => prototypes.has(id));
}

export function restoreObjects(copy: ObjectCopy): unknown {
  const { root, instances } = restore(copy) as Parts;
  for (const [fields, id] of instances) {
    Reflect.setPrototypeOf(fields, prototypes.get(id)!);
    if (!(fields instanceof Error)) continue;
    Reflect.defineProperty(fields, 'message', { enumerable: false });
    Error.captureStackTrace(fields);
  }
  return root;
}
