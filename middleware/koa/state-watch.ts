import type { ParameterizedContext } from 'koa';
import type { Given } from '../../lib/http/answer.js';
import { kindOf } from '../../lib/support/kinds.js';

type Fields = Record<string, unknown>;

/** What Koa and its router put on a context, which is not a message from the handler. */
const FRAMEWORK_FIELDS = new Set([
  ...['request', 'response', 'app', 'req', 'res', 'originalUrl', 'state', 'respond', 'compress', 'mountPath'],
  ...['params', 'captures', 'matched', 'router', 'routerPath', 'routerName', 'newRouterPath', 'routeMatched'],
  ...['_matchedRoute', '_matchedRouteName', '_matchedParams'],
]);

/** Finds out whether outer middleware reads what the handler has left on the context, which a hit would not leave. */
export class StateWatch {
  wasRead = false;
  private readonly before: [holder: Fields, fields: Fields][] = [];

  /** Made before the handler. */
  constructor(private readonly ctx: ParameterizedContext) {
    const state = ctx.state as Fields;
    const inState = ownValues(state);
    this.before.push([ctx as unknown as Fields, this.contextFields()], [state, inState]);
    for (const value of Object.values(inState)) {
      const isPlain = typeof value === 'object' && value !== null && ['Object', 'Array'].includes(kindOf(value));
      if (isPlain) this.before.push([value as Fields, ownValues(value)]);
    }
  }

  /** After the handler. A hit gives the state back the objects that it shares with the body, so those do not count. */
  start(shared: Given['shared']): void {
    const [inContext, ...inState] = this.before;
    const repeated = shared?.flatMap(({ inState: path }) => (path.length === 1 ? path : [])) ?? [];
    this.watch(inContext![0], inContext![1], this.contextFields(), []);
    for (const [holder, fields] of inState)
      this.watch(holder, fields, ownValues(holder), holder === this.ctx.state ? repeated : []);
  }

  private watch(holder: Fields, before: Fields, after: Fields, except: readonly string[]): void {
    for (const name in after) {
      if (Object.is(before[name], after[name]) || except.includes(name)) continue;
      const settle = (value: unknown): void => {
        Reflect.defineProperty(holder, name, { value, writable: true });
      };
      const get = (): unknown => {
        this.wasRead = true;
        settle(after[name]);
        return after[name];
      };
      Reflect.defineProperty(holder, name, { get, set: settle });
    }
  }

  private contextFields(): Fields {
    return ownValues(this.ctx, FRAMEWORK_FIELDS);
  }
}

/** Getters are left uncalled. */
function ownValues(holder: object, except?: ReadonlySet<string>): Fields {
  const values = Object.create(null) as Fields;
  for (const name of Object.keys(holder)) {
    if (!except?.has(name)) values[name] = Object.getOwnPropertyDescriptor(holder, name)!.value;
  }
  return values;
}
