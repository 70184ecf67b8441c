import { Buffer } from 'node:buffer';
import { STATUS_CODES } from 'node:http';
import type { ParameterizedContext } from 'koa';
import { statusOfError } from '../../lib/http/exchange.js';
import type { Body } from '../../lib/http/protocol/body.js';
import type { BodyChange, CapturedResponse, HandlerBody, WriteMode } from '../../lib/http/recording.js';
import { jsonOf } from '../../lib/http/response/content.js';
import { HeaderSnapshot } from '../../lib/http/response/header-watch.js';
import type { StateWatch } from '../../lib/http/response/state-watch.js';
import { BodyWatch } from './body-watch.js';
import { departureOf } from './departure.js';
import { describeError, describeValue } from './handler-body.js';
import { internalsOf, kindOfBody } from './response.js';

/** What the handler has left in the context, and what outer middleware then does with it. */
export class ReturnedBody {
  readonly value: unknown;
  readonly given: HandlerBody | undefined;
  /** Absent for a stream, and where the handler has left the body to Koa. */
  private readonly bytes: Body | undefined;
  private readonly status: number;
  private readonly watch: BodyWatch;
  private readonly headers: HeaderSnapshot;
  /** The value as middleware first found it. One that was `edited` by then was reached by another reference. */
  private firstSight: 'none' | 'intact' | 'edited' = 'none';

  constructor(
    private readonly ctx: ParameterizedContext,
    private readonly state: StateWatch,
    private readonly failure: { readonly error: unknown } | undefined,
    keepsHidden: boolean,
  ) {
    const value = internalsOf(ctx)._body;
    this.value = value;
    this.status = failure ? statusOfError(failure.error) : ctx.res.statusCode;
    [this.bytes, this.given] = failure ? thrown(failure.error, this.status) : returned(ctx, value, keepsHidden);
    this.headers = new HeaderSnapshot(ctx.res);
    this.watch = new BodyWatch(ctx, () => {
      if (!departureOf(ctx.req)?.reached) this.firstSight = this.isEdited() ? 'edited' : 'intact';
      return value;
    });
    // A hit gives the state back the objects that it shares with the body.
    const names = this.given?.shared?.flatMap(({ inState }) => (inState.length === 1 ? inState : []));
    state.start(names && { holder: ctx.state as object, names });
  }

  get isStream(): boolean {
    return this.given?.kind === 'stream';
  }

  /** `leaving` is the body that is about to go out, if it is whole. `streamed` is all that a stream gave. */
  toCaptured(leaving: Body | undefined, writing: WriteMode, streamed?: Body): CapturedResponse {
    const { given, failure } = this;
    const body = streamed ?? this.bytes;
    // What Koa or outer middleware makes of an error is made again for each hit.
    if (failure) return { body, writing, given, change: 'changed', refusal: given ? undefined : 'error' };
    const change = this.watch.change(this.bytes, this.status, leaving);
    const own = this.isStream ? writing : { asText: typeof this.bytes === 'string', afterHead: false };
    return { body, writing: own, given, change, refusal: this.isRepeatable(change) ? undefined : 'edited' };
  }

  private isRepeatable(change: BodyChange): boolean {
    const { given } = this;
    const isAltered = change === 'changed' || change === 'enveloped';
    if (this.state.stop() && (isAltered || this.headers.hasNewHeaders())) return false;
    if (this.firstSight === 'edited') return false;
    if (!isAltered) return true;
    if (given?.lossy && change === 'changed' && this.ctx.res.statusCode === this.status) return false;
    return !((given?.shared || this.firstSight === 'none') && this.isEdited());
  }

  private isEdited(): boolean {
    return this.given?.kind === 'json' && !this.failure && jsonOf(this.value) !== this.bytes;
  }
}

function returned(
  ctx: ParameterizedContext,
  value: unknown,
  keepsHidden: boolean,
): [Body | undefined, HandlerBody | undefined] {
  if (value === undefined || value === null) {
    const { _explicitNullBody: isNull, _explicitStatus: hasStatus } = internalsOf(ctx);
    return isNull ? ['', { kind: 'null' }] : [undefined, hasStatus ? { kind: 'status' } : undefined];
  }
  const kind = kindOfBody(ctx, value);
  if (kind === 'stream') return [undefined, { kind }];
  // A copy, since outer middleware may write into it.
  if (kind !== 'json') return [kind === 'text' ? (value as string) : Buffer.from(value as Buffer), { kind }];
  const json = jsonOf(value);
  return [json, describeValue(value, json, ctx.state, keepsHidden)];
}

/** The text is what Koa itself would send, and serves readers of the entry that cannot throw the error again. */
function thrown(error: unknown, status: number): [Body, HandlerBody | undefined] {
  const { expose, message } = Object(error) as { expose?: boolean; message?: string };
  return [String(expose ? message : STATUS_CODES[status]), describeError(error)];
}
