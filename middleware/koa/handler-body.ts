import { Buffer } from 'node:buffer';
import { copyObjects, restoreObjects } from '../../lib/cache/copying/object-copy.js';
import type { HandlerBody, Path } from '../../lib/http/recording.js';
import type { Body } from '../../lib/http/protocol/body.js';
import { jsonOf } from '../../lib/http/response/content.js';
import { parseJson } from '../../lib/http/response/stored.js';
import { readProperty } from '../../lib/keys/template.js';

type Fields = Record<string, unknown>;
type Shared = NonNullable<HandlerBody['shared']>[number];

const PLAIN_JSON: HandlerBody = { kind: 'json' };
const MAX_STATE_OBJECTS = 256;

/** What it takes to give outer middleware this value again on a hit, where `json` alone will not do. */
export function describeValue(
  value: unknown,
  json: string | undefined,
  state: object,
  keepsHidden: boolean,
): HandlerBody {
  if (json === undefined) return PLAIN_JSON;
  const survey = new Survey(objectsIn(state));
  survey.visit(value);
  const shared = survey.shared.length > 0 ? survey.shared : undefined;
  if (survey.isJson) return shared ? { kind: 'json', shared } : PLAIN_JSON;
  try {
    const { copy, lossy } = copyObjects(value, keepsHidden);
    if (copy.classes.length === 0 || JSON.stringify(restoreObjects(copy)) === json)
      return { kind: 'json', copy, lossy, shared };
  } catch {
    // It has functions or hidden state, as the records of most ORMs do. Its JSON is the nearest that a hit can give.
  }
  return { kind: 'json', lossy: true, shared };
}

/** Absent if the error cannot be copied. */
export function describeError(error: unknown): HandlerBody | undefined {
  try {
    return { kind: 'error', copy: copyObjects(error, true).copy };
  } catch {
    return undefined;
  }
}

/** A value like the one that the handler gave. An entry from Express or an earlier release goes by its type. */
export function rebuildValue(body: Body, given: HandlerBody | undefined, contentType: string): unknown {
  if (given?.copy) return restoreObjects(given.copy);
  if (given?.kind === 'json') return JSON.parse(body.toString());
  const parsed = given ? undefined : parseJson(contentType, body);
  if (typeof parsed === 'object' && parsed !== null) return parsed;
  const isText = given ? given.kind === 'text' : typeof body === 'string' && /^text\/|json/i.test(contentType);
  return isText ? body.toString() : Buffer.from(body);
}

/**
 * Makes a rebuilt value share its objects with this request's state, as the handler's did, so that an edit by way of
 * the state reaches the body. Gives the value, which may itself be such an object.
 */
export function shareWithState(value: unknown, shared: readonly Shared[], state: object): unknown {
  const holder: Fields = { value };
  for (const { inBody, inState } of shared) {
    const path = ['value', ...inBody];
    const [stored, live] = [readPath(holder, path), readPath(state, inState)];
    if (live === undefined && inState.length === 1) (state as Fields)[inState[0]!] = stored;
    else if (jsonOf(live) === jsonOf(stored))
      Reflect.set(Object(readPath(holder, path.slice(0, -1))) as object, path.at(-1)!, live);
  }
  return holder.value;
}

function readPath(root: unknown, path: Path): unknown {
  return path.reduce(readProperty, root);
}

/** The objects in the state and directly below those. */
function objectsIn(state: object): Map<object, Path> {
  const found = new Map<object, Path>();
  const collect = (holder: object, above: Path): void => {
    for (const name of Object.keys(holder)) {
      if (found.size >= MAX_STATE_OBJECTS) return;
      const value: unknown = Object.getOwnPropertyDescriptor(holder, name)!.value;
      if (typeof value === 'object' && value !== null && !found.has(value)) found.set(value, [...above, name]);
    }
  };
  collect(state, []);
  for (const [object, path] of [...found]) if (!ArrayBuffer.isView(object)) collect(object, path);
  return found;
}

/** One walk over a value that has JSON, and so no cycle outside what a `toJSON` hides. */
class Survey {
  /** Whether parsing its JSON gives the same value. */
  isJson = true;
  readonly shared: Shared[] = [];
  private readonly path: string[] = [];

  constructor(private readonly inState: Map<object, Path>) {}

  visit(value: unknown, isShared = false): void {
    if (typeof value === 'string' || typeof value === 'boolean' || value === null) return;
    if (typeof value !== 'object') {
      this.isJson &&= Number.isFinite(value);
      return;
    }
    const inState = isShared ? undefined : this.inState.get(value);
    if (inState) this.shared.push({ inBody: [...this.path], inState });
    const prototype = Reflect.getPrototypeOf(value);
    const hasOwnJson = typeof (value as Fields).toJSON === 'function';
    if (hasOwnJson || (prototype !== Object.prototype && prototype !== Array.prototype)) this.isJson = false;
    if (hasOwnJson || ArrayBuffer.isView(value)) return;
    for (const name of Object.keys(value)) {
      this.path.push(name);
      this.visit((value as Fields)[name], isShared || inState !== undefined);
      this.path.pop();
    }
  }
}
