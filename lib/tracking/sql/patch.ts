export type Method<This> = (this: This, ...args: unknown[]) => unknown;

type AnyMethod = (this: unknown, ...args: never[]) => unknown;
type Wrap = (original: AnyMethod) => AnyMethod;

/** On a method that stands in for another: the wrappers that it runs. */
const PATCH = Symbol.for('keepfresh.patch');

interface Patch {
  readonly holder: object;
  readonly wraps: Set<Wrap>;
  /** Composes the wrappers again. With none left, it puts the original back, unless another has wrapped it since. */
  update(): void;
}

/**
 * Wraps a method, and gives the function that undoes this. All wrappers of one method share a stand-in, so they can be
 * taken off in any order and leave nothing behind.
 */
export function patch<Method extends (...args: never[]) => unknown>(
  holder: object,
  name: string,
  wrap: (original: Method) => Method,
): () => void {
  const present = (holder as Record<string, { [PATCH]?: Patch }>)[name]![PATCH];
  const shared = present?.holder === holder ? present : install(holder, name);
  const own: Wrap = (original) => wrap(original as Method);
  shared.wraps.add(own);
  shared.update();
  return () => void (shared.wraps.delete(own) && shared.update());
}

function install(holder: object, name: string): Patch {
  const methods = holder as Record<string, AnyMethod>;
  const [descriptor, original] = [Object.getOwnPropertyDescriptor(holder, name), methods[name]!];
  const wraps = new Set<Wrap>();
  let composed = original;
  function standIn(this: unknown, ...args: never[]): unknown {
    return composed.apply(this, args);
  }
  function update(): void {
    composed = [...wraps].reduce((inner, wrap) => wrap(inner), original);
    if (wraps.size > 0 || methods[name] !== standIn) return;
    if (descriptor) Object.defineProperty(holder, name, descriptor);
    else delete methods[name];
  }
  const shared = { holder, wraps, update };
  Object.defineProperty(standIn, PATCH, { value: shared });
  Object.defineProperty(holder, name, { value: standIn, configurable: true, writable: true });
  return shared;
}

/** The object, or the prototype of it, that has this property as its own. */
export function ownerOf(object: object, name: string): object {
  return Object.hasOwn(object, name) ? object : ownerOf(Reflect.getPrototypeOf(object)!, name);
}
