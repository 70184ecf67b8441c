import { isDeepStrictEqual } from 'node:util';
import type { Classes } from '../support/classes.js';
import { kindOf } from '../support/kinds.js';
import { type Namer, NamingFailure } from './namer.js';

/** The roots that a handler or function can change. */
const CHANGEABLE = ['params', 'query', 'headers', 'body', 'user', 'auth', 'state', 'args'];
/** Names come from near the top of a root, and what lies deeper is kept by reference. */
const MAX_DEPTH = 8;

type Roots = Record<string, unknown>;

/**
 * The names of one declaration on one request or call. The handler may change its input, so what they need of that is
 * taken before. It may also add what they need, so they are asked for again afterwards, and both count.
 */
export class NamesBefore<Context extends object> {
  /** The names before the handler, if they could be made then. */
  readonly early: string[] | undefined;
  private readonly roots: Roots | undefined;

  constructor(
    private readonly namer: Namer<Context>,
    context: Context,
    private readonly classes: Classes,
  ) {
    const names = namer.late ? undefined : namer.names(context, classes);
    this.early = names instanceof NamingFailure ? undefined : names;
    if (!this.early) this.roots = rootsOf(context, namer.roots);
  }

  /** Those of the input as it came are first. */
  all(context: Context): string[] | NamingFailure {
    const now = this.namer.names(context, this.classes);
    const before = this.early ?? this.fromRoots(context);
    if (!before || before instanceof NamingFailure) return now;
    return now instanceof NamingFailure ? before : [...new Set([...before, ...now])];
  }

  private fromRoots(context: Context): string[] | NamingFailure | undefined {
    const [before, now] = [{ ...this.roots }, rootsOf(context, this.namer.roots)];
    const changed = Object.keys(before).filter(
      (root) => before[root] !== undefined && !isDeepStrictEqual(before[root], now[root]),
    );
    if (changed.length === 0) return undefined;
    if (changed.includes('state')) before.state = { ...(now.state as object), ...(before.state as object) };
    const read = (_: Context, root: string): unknown => (changed.includes(root) ? before[root] : bound(context, root));
    return this.namer.names(new Proxy(context, { get: read }), this.classes);
  }
}

/** A method must get the context itself as `this`, as a proxy has none of its private fields. */
function bound(context: object, name: string): unknown {
  const value = (context as Roots)[name];
  return typeof value === 'function' ? value.bind(context) : value;
}

function rootsOf(context: object, used: readonly string[] | undefined): Roots {
  const seen = new Map<object, unknown>();
  const named = CHANGEABLE.filter((root) => root in context && (used?.includes(root) ?? true));
  return Object.fromEntries(named.map((root) => [root, copyOf((context as Roots)[root], MAX_DEPTH, seen)]));
}

/** A record of an ORM keeps its class, and so its getters. What it holds of other classes is not copied. */
function copyOf(value: unknown, depth: number, seen: Map<object, unknown>, inInstance = false): unknown {
  if (typeof value !== 'object' || value === null || depth === 0) return value;
  if (seen.has(value)) return seen.get(value);
  const kind = kindOf(value);
  if (kind === 'Set') return new Set(value as Set<unknown>);
  if (kind !== 'Object' && kind !== 'Array' && (kind !== 'instance' || inInstance)) return value;
  const copy = (kind === 'Array' ? [] : Object.create(Reflect.getPrototypeOf(value))) as Roots;
  seen.set(value, copy);
  for (const name of Object.keys(value)) {
    const property = Object.getOwnPropertyDescriptor(value, name)!;
    // A getter is left uncalled: one that shows flash messages also removes them.
    if ('value' in property)
      property.value = copyOf(property.value, depth - 1, seen, inInstance || kind === 'instance');
    Object.defineProperty(copy, name, property);
  }
  return copy;
}
