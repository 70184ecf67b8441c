import { kindOf } from '../../support/kinds.js';

type Fields = Record<string, unknown>;

/** An object on which a handler can leave something, and the names on it that are the framework's own. */
export type StateHolder = readonly [holder: object, ignored?: (name: string) => boolean];

/** The properties of an object before the handler ran. A list, Map or Set is noted with its items. */
interface Before {
  readonly holder: Fields;
  readonly ignored: StateHolder[1];
  readonly values: Map<string, unknown>;
}

const MAX_DEPTH = 3;
const MAX_OBJECTS = 256;

/**
 * Finds out whether outer middleware reads what the handler has left on the request, such as `res.locals.total` or
 * `ctx.state.hiddenFields`. A hit would not leave it there.
 */
export class StateWatch {
  wasRead = false;
  private readonly before: Before[] = [];
  private items: Map<object, unknown[]> | undefined;
  private isPaused = false;
  private readonly restores: (() => void)[] = [];

  /** Made before the handler. */
  constructor(holders: readonly StateHolder[]) {
    for (const [holder, ignored] of holders) this.note(holder, ignored, 1);
  }

  /** After the handler. `except` has the properties of one holder that a hit does set. */
  start(except?: { readonly holder: object; readonly names: readonly string[] }): void {
    for (const { holder, ignored, values } of this.before) {
      const isRepeated = (name: string): boolean => holder === except?.holder && except.names.includes(name);
      for (const name of Object.keys(holder)) {
        if (ignored?.(name)) continue;
        const value = ownValue(holder, name);
        const isSame = Object.is(values.get(name), value) && !this.hasNewItems(value);
        if (!isSame && !isRepeated(name)) this.watch(holder, name);
      }
      for (const name of values.keys()) if (!(name in holder)) this.watch(holder, name);
    }
  }

  /** Until `stop`, what this inherited getter reads does not count. For one that is known to give the same on a hit. */
  exempt(holder: object, name: string): void {
    if (Object.hasOwn(holder, name)) return;
    const get = (): unknown => {
      this.isPaused = true;
      try {
        return Reflect.get(Reflect.getPrototypeOf(holder)!, name, holder);
      } finally {
        this.isPaused = false;
      }
    };
    Reflect.defineProperty(holder, name, { get, configurable: true });
    this.restores.push(() => {
      if (Object.getOwnPropertyDescriptor(holder, name)?.get === get) Reflect.deleteProperty(holder, name);
    });
  }

  /** Says whether anything was read, and puts the properties back as they were. */
  stop(): boolean {
    for (const restore of this.restores.splice(0).reverse()) restore();
    return this.wasRead;
  }

  /** Whether the value is, or holds, one of the objects that were on the request before the handler. */
  isIn(value: unknown, depth = MAX_DEPTH): boolean {
    if (typeof value !== 'object' || value === null || depth === 0 || ArrayBuffer.isView(value)) return false;
    const isKnown = this.before.some(({ holder, values }) => holder === value || [...values.values()].includes(value));
    return (
      isKnown ||
      Object.values(value)
        .slice(0, MAX_OBJECTS)
        .some((item) => this.isIn(item, depth - 1))
    );
  }

  private note(holder: object, ignored: StateHolder[1], depth: number): void {
    const values = new Map<string, unknown>();
    this.before.push({ holder: holder as Fields, ignored, values });
    for (const name of Object.keys(holder)) {
      if (ignored?.(name)) continue;
      const value = ownValue(holder, name);
      values.set(name, value);
      if (typeof value !== 'object' || value === null || this.before.length >= MAX_OBJECTS) continue;
      const kind = kindOf(value);
      if (kind === 'Array' || kind === 'Set' || kind === 'Map') {
        this.items ??= new Map();
        this.items.set(value, itemsOf(value));
      } else if (depth < MAX_DEPTH && (kind === 'Object' || name === 'user')) this.note(value, undefined, depth + 1);
    }
  }

  private hasNewItems(value: unknown): boolean {
    const before = this.items?.get(value as object);
    if (!before) return false;
    const now = itemsOf(value as object);
    return now.length !== before.length || now.some((item, index) => !Object.is(item, before[index]));
  }

  private watch(holder: Fields, name: string): void {
    const own = Object.getOwnPropertyDescriptor(holder, name);
    let isWatched = true;
    const restore = (): void => {
      if (isWatched && own) Reflect.defineProperty(holder, name, own);
      else if (isWatched) Reflect.deleteProperty(holder, name);
      isWatched = false;
    };
    const get = (): unknown => {
      if (this.isPaused && own && 'value' in own) return own.value;
      this.wasRead = true;
      restore();
      return holder[name];
    };
    const set = (next: unknown): void => {
      restore();
      holder[name] = next;
    };
    Reflect.defineProperty(holder, name, { get, set, configurable: true, enumerable: own !== undefined });
    this.restores.push(restore);
  }
}

/** Getters are left uncalled. */
function ownValue(holder: object, name: string): unknown {
  return Object.getOwnPropertyDescriptor(holder, name)!.value;
}

function itemsOf(collection: object): unknown[] {
  return collection instanceof Map ? [...collection].flat() : [...(collection as Iterable<unknown>)];
}
