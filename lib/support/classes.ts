import { KeepfreshError } from './errors.js';
import { className, kindOf } from './kinds.js';
import { badOption, checkNames, hasMethods } from './options.js';

/** A class, whatever its constructor takes and whoever may call that. */
export interface Class<Instance extends object = object> {
  readonly prototype: Instance;
  readonly name: string;
}

/** For a class whose own fields are not all of it. */
export interface EncodedClass<Instance extends object = object, Encoded = never> {
  readonly type: Class<Instance>;
  /** Returns plain data, in which other named classes may stand. */
  encode(instance: NoInfer<Instance>): unknown;
  decode(encoded: Encoded): NoInfer<Instance>;
}

export type InstancesByName = Record<string, object>;

/** `Instances` is inferred, and types each `encode` from the `type` beside it. */
export type ClassesOption<Instances = InstancesByName> = {
  readonly [Name in keyof Instances]: Class<Instances[Name] & object> | EncodedClass<Instances[Name] & object>;
};

export interface NamedClass {
  readonly name: string;
  readonly type: Class;
  /** Absent for a class alone, whose instances keep their prototype and own fields. */
  readonly codec: Pick<EncodedClass<object, unknown>, 'encode' | 'decode'> | undefined;
}

/** Source that keeps state where no copy reaches: natively, or in private fields, compiled or not. */
export const HIDES_STATE: RegExp = /\[native code\]|[\w)\]]\??\.#[a-z_$]|__(classP|p)rivate|_classPrivate/i;

/** The option `classes`: those that may stand in the values and keys of a cache. */
export class Classes {
  private readonly byName: ReadonlyMap<string, NamedClass>;
  private readonly byPrototype: ReadonlyMap<object, NamedClass>;

  constructor(named: readonly NamedClass[] = []) {
    this.byName = new Map(named.map((each) => [each.name, each]));
    this.byPrototype = new Map(Array.from(this.byName.values(), (each) => [each.type.prototype, each]));
  }

  named(name: string): NamedClass | undefined {
    return this.byName.get(name);
  }

  /** A class with `encode` also stands for its subclasses. */
  of(instance: object): NamedClass | undefined {
    const own = Reflect.getPrototypeOf(instance);
    for (let link = own; link; link = Reflect.getPrototypeOf(link)) {
      const known = this.byPrototype.get(link);
      if (known && (link === own || known.codec)) return known;
    }
    return undefined;
  }

  /** The name of a class itself, which some libraries keep in a field of each instance. */
  nameOf(type: unknown): string | undefined {
    return [...this.byName.values()].find((each) => each.type === type)?.name;
  }

  /** These with a cache's own. It is the same object if they add nothing. */
  with(option: unknown, place: string): Classes {
    if (option === undefined) return this;
    if (typeof option !== 'object' || option === null || kindOf(option) !== 'Object') {
      throw badOption(place, option, 'classes by name, such as { Person }');
    }
    const added = Object.entries(option).map(([name, value]) => parseClass(name, value, `"${name}" in ${place}`));
    const isKnown = ({ name, type, codec }: NamedClass): boolean => {
      const known = this.named(name);
      return known?.type === type && known.codec?.encode === codec?.encode && known.codec?.decode === codec?.decode;
    };
    return added.every(isKnown) ? this : new Classes([...this.byName.values(), ...added]);
  }
}

function parseClass(name: string, option: unknown, place: string): NamedClass {
  if (isClass(option)) {
    if (!HIDES_STATE.test(sourceOf(option.prototype)) && !(option.prototype instanceof Error))
      return { name, type: option, codec: undefined };
    const problem = 'has private fields or a built-in base, which a copy of its own fields would lose';
    throw new KeepfreshError('KEEPFRESH_BAD_OPTION', `${place} ${problem}. Give { type: ${name}, encode, decode }.`);
  }
  const { type } = Object(option) as Partial<EncodedClass>;
  if (!isClass(type) || !hasMethods(option, 'encode', 'decode'))
    throw badOption(place, option, 'a class, or { type, encode, decode }');
  checkNames(option, ['type', 'encode', 'decode'], place);
  return { name, type, codec: option as NamedClass['codec'] };
}

function isClass(value: unknown): value is Class {
  return typeof value === 'function' && typeof value.prototype === 'object' && value !== Object;
}

/** The source of a class and its bases, up to `Object` or `Error`. */
export function sourceOf(prototype: object): string {
  let source = '';
  for (let link: object | null = prototype; link && !isRoot(link); link = Reflect.getPrototypeOf(link)) {
    if (Object.hasOwn(link, 'constructor')) source += String(link.constructor);
  }
  return source;
}

function isRoot(prototype: object): boolean {
  return (
    Reflect.getPrototypeOf(prototype) === null ||
    (className(prototype) === 'Error' && Object.hasOwn(prototype, 'constructor'))
  );
}
