import type { Classes, NamedClass } from '../../support/classes.js';
import { className } from '../../support/kinds.js';
import { Copier, type Instances, restore, type Snapshot, snapshot, type StandIn } from './copy.js';

type Fields = Record<string, unknown>;

/** A value holds instances of classes that are not named. */
export class UnknownClasses extends Error {
  constructor(readonly names: readonly string[]) {
    super(`it is or holds an instance of ${names.join(', ')}`);
  }
}

/** Like `snapshot`, for a value in which the named classes may stand anywhere. */
export function snapshotWith(classes: Classes, value: unknown): Snapshot & { size: number } {
  const packer = new InstancePacker(classes);
  const plain = snapshot(value, packer);
  const { standIns, unknown } = packer;
  if (unknown.length > 0) throw new UnknownClasses(unknown);
  if (standIns.size === 0) return plain;
  return {
    shape: 'reference',
    data: undefined,
    instances: { root: plain.data, standIns },
    size: plain.size + 200 + 120 * standIns.size,
  };
}

/** Whether each class that it needs is named, and in the way that it was when it was stored. */
export function canRestore(classes: Classes, { instances }: Snapshot): boolean {
  for (const { name, kind } of instances?.standIns.values() ?? []) {
    const known = classes.named(name);
    if (!known || (kind !== 'class' && (kind === 'encoded') !== (known.codec !== undefined))) return false;
  }
  return true;
}

/** Only after `canRestore`. It throws what a `decode` does. */
export function restoreWith(classes: Classes, stored: Snapshot): unknown {
  const { instances } = stored;
  return instances ? new InstanceUnpacker(classes, instances.standIns).copy(instances.root) : restore(stored);
}

class InstancePacker extends Copier {
  readonly standIns = new Map<object, StandIn>();
  readonly unknown: string[] = [];
  /** The instances whose encoded form is being copied. */
  private readonly encoding: object[] = [];

  constructor(private readonly classes: Classes) {
    super('keep');
  }

  override copy(value: unknown): unknown {
    const name = typeof value === 'function' ? this.classes.nameOf(value) : undefined;
    if (name !== undefined) return this.standIn({}, { name, kind: 'class' });
    if (this.encoding.includes(value as object))
      throw new Error(`what encode gives for ${titleOf(value as object)} holds that instance`);
    return super.copy(value);
  }

  protected override copyInstance(instance: object): unknown {
    const known = this.classes.of(instance);
    if (!known) return this.noteUnknown(instance);
    return known.codec ? this.encode(instance, known) : this.copyOwnFields(instance, known);
  }

  private encode(instance: object, { name, type, codec }: NamedClass): object {
    const encoded = codec!.encode(instance);
    this.encoding.push(instance);
    const standIn = this.standIn(this.keep(instance, { encoded: this.copy(encoded) }), { name, kind: 'encoded' });
    this.encoding.pop();
    // A subclass that came back as its base would lose its methods, and with them a `toJSON` that hides a field.
    const prototype = Reflect.getPrototypeOf(instance);
    if (prototype !== type.prototype && Reflect.getPrototypeOf(codec!.decode(encoded)) !== prototype) {
      this.noteUnknown(instance);
    }
    return standIn;
  }

  private copyOwnFields(instance: object, { name }: NamedClass): object {
    const fields = this.keep(instance, {});
    const hidden: string[] = [];
    const refuse = (problem: string): Error => new Error(`${problem}, so give ${name} encode and decode in classes`);
    for (const field of Reflect.ownKeys(instance)) {
      const { value, enumerable, get } = Reflect.getOwnPropertyDescriptor(instance, field)!;
      if (typeof field === 'symbol' || get) throw refuse('an instance has a getter or a symbol as a field');
      if (typeof value === 'function' && !this.classes.nameOf(value))
        throw refuse('an instance has a function as a field');
      if (!enumerable) hidden.push(field);
      setField(fields, field, this.copy(value), true);
    }
    return this.standIn(fields, { name, kind: 'fields', ...(hidden.length > 0 && { hidden }) });
  }

  private noteUnknown(instance: object): void {
    const title = titleOf(instance);
    if (!this.unknown.includes(title)) this.unknown.push(title);
  }

  private standIn(object: object, standIn: StandIn): object {
    this.standIns.set(object, standIn);
    return object;
  }
}

class InstanceUnpacker extends Copier {
  constructor(
    private readonly classes: Classes,
    private readonly standIns: Instances['standIns'],
  ) {
    super('hand out');
  }

  override copy(value: unknown): unknown {
    const standIn = this.standIns.get(value as object);
    if (!standIn || this.seen.has(value as object)) return super.copy(value);
    const fields = value as Fields;
    const { type, codec } = this.classes.named(standIn.name)!;
    if (standIn.kind === 'class') return type;
    if (codec) return this.keep(fields, codec.decode(this.copy(fields.encoded)));
    const instance = this.keep(fields, Object.create(type.prototype) as object);
    for (const field of Object.keys(fields))
      setField(instance, field, this.copy(fields[field]), !standIn.hidden?.includes(field));
    return instance;
  }
}

/** Past any setter of the prototype. */
function setField(holder: object, name: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(holder, name, { value, enumerable, writable: true, configurable: true });
}

/** A minified class, such as Prisma's Decimal, has its name only in its tag. */
function titleOf(instance: object): string {
  const [name, tag] = [className(instance), (instance as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag]];
  return typeof tag === 'string' && (name.length <= 2 || name.startsWith(tag)) ? tag : name;
}
