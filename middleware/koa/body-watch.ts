import type { ParameterizedContext } from 'koa';
import type { Fate } from '../../lib/http/answer.js';
import type { Body } from '../../lib/http/protocol/body.js';
import { fateOf, jsonOf } from '../../lib/http/response/content.js';
import { internalsOf, kindOfBody } from './response.js';

const WATCH = Symbol('keepfresh.body-watch');

type Watched = { [WATCH]: BodyWatch };

/** One pair of functions for all responses, so that they keep sharing a hidden class. */
const ACCESSOR: PropertyDescriptor = {
  configurable: true,
  enumerable: true,
  get(this: Watched) {
    return this[WATCH].read();
  },
  set(this: Watched, value: unknown) {
    this[WATCH].write(value);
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
    (ctx.response as unknown as Watched)[WATCH] = this;
    Object.defineProperty(ctx.response, '_body', ACCESSOR);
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
  fate(bytes: Body | undefined, status: number, leaving: Body | undefined): Fate {
    const { ctx, original, lastWhole } = this;
    const body = internalsOf(ctx)._body;
    if (ctx.res.statusCode !== status) return 'changed';
    const isStream = kindOfBody(ctx, body) === 'stream';
    if (isStream && body === original) return 'same';
    if (bytes === undefined) return body === original ? 'same' : 'changed';
    if (!isStream) return fateOf(bytes, leaving ?? bytesOf(body));
    if (!ctx.res.hasHeader('content-encoding')) return 'changed';
    const fate = kindOfBody(ctx, lastWhole) === 'stream' ? 'changed' : fateOf(bytes, bytesOf(lastWhole));
    return fate === 'same' ? 'recoded' : fate;
  }
}

function bytesOf(body: unknown): Body {
  return typeof body === 'string' || Buffer.isBuffer(body) ? body : (jsonOf(body) ?? '');
}
