import type { ParameterizedContext } from 'koa';
import type { BodyChange } from '../../lib/http/recording.js';
import type { Body } from '../../lib/http/protocol/body.js';
import { changeBetween, jsonOf } from '../../lib/http/response/content.js';
import { internalsOf, kindOfBody } from './response.js';

const WATCH = Symbol.for('keepfresh.body-watch');
const BODY = Symbol.for('keepfresh.body');

interface Watched {
  [WATCH]?: BodyWatch;
  [BODY]?: unknown;
}

/** Koa keeps the body in `_body`. On a response that nobody watches, this only moves it to another property. */
const ACCESSOR: PropertyDescriptor = {
  configurable: true,
  get(this: Watched) {
    return this[WATCH] ? this[WATCH].read() : this[BODY];
  },
  set(this: Watched, value: unknown) {
    if (this[WATCH]) this[WATCH].write(value);
    else this[BODY] = value;
  },
};

/** Stands behind `ctx.body` while outer middleware runs, and tells what that makes of the body. */
export class BodyWatch {
  /** Whether anyone has read or replaced the body. */
  seen = false;
  private original: unknown;
  private current: unknown;
  /** The last body that was not a stream. Compression middleware goes on from it to a stream of its own. */
  private lastWhole: unknown;

  /** `supply` gives the body, when it is first asked for. */
  constructor(
    private readonly ctx: ParameterizedContext,
    private readonly supply: () => unknown,
  ) {
    const { response } = ctx;
    (response as Watched)[WATCH] = this;
    // On the application's own prototype, once: defining it for each response takes 2% of a hit.
    const prototype = Reflect.getPrototypeOf(response)!;
    if (!Object.hasOwn(prototype, '_body')) Object.defineProperty(prototype, '_body', ACCESSOR);
    if (Object.hasOwn(response, '_body')) delete internalsOf(ctx)._body;
  }

  read(): unknown {
    if (!this.seen) {
      this.seen = true;
      this.original = this.supply();
      this.current = this.original;
      this.lastWhole = this.original;
    }
    return this.current;
  }

  write(value: unknown): void {
    this.read();
    this.current = value;
    if (kindOfBody(this.ctx, value) !== 'stream') this.lastWhole = value;
  }

  /** `bytes` and `status` are the handler's. `leaving` is what Koa has made of the body, if that is known. */
  change(bytes: Body | undefined, status: number, leaving: Body | undefined): BodyChange {
    const { ctx, original, lastWhole } = this;
    const body = internalsOf(ctx)._body;
    if (ctx.res.statusCode !== status) return 'changed';
    const isStream = kindOfBody(ctx, body) === 'stream';
    if (isStream && body === original) return 'same';
    if (bytes === undefined) return body === original ? 'same' : 'changed';
    if (!isStream) return changeBetween(bytes, leaving ?? bytesOf(body));
    if (!ctx.res.hasHeader('content-encoding')) return 'changed';
    const change = kindOfBody(ctx, lastWhole) === 'stream' ? 'changed' : changeBetween(bytes, bytesOf(lastWhole));
    return change === 'same' ? 'recoded' : change;
  }
}

function bytesOf(body: unknown): Body {
  return typeof body === 'string' || Buffer.isBuffer(body) ? body : (jsonOf(body) ?? '');
}
