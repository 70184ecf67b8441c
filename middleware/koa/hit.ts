import { Buffer } from 'node:buffer';
import { Readable } from 'node:stream';
import type { ParameterizedContext } from 'koa';
import { restoreObjects } from '../../lib/cache/copying/object-copy.js';
import type { Answer, Finish, Given, Observer, Reply } from '../../lib/http/answer.js';
import type { Body } from '../../lib/http/protocol/body.js';
import { hasNoBody, textOf } from '../../lib/http/protocol/fields.js';
import { sendBytes } from '../../lib/http/response/capture/node-response.js';
import { ResponseCapture } from '../../lib/http/response/capture/response-capture.js';
import { noop } from '../../lib/support/maybe.js';
import { BodyWatch } from './body-watch.js';
import { departureOf } from './departure.js';
import { rebuildValue, shareWithState } from './given.js';
import { keepThroughError, setStatus } from './response.js';

/**
 * Leaves the context as the handler did. The body is rebuilt only if outer middleware asks for it; if none does, the
 * stored bytes are sent.
 */
export function serveLazily(ctx: ParameterizedContext, reply: Reply): void {
  const { res } = ctx;
  const { status, body, given } = reply;
  if (given?.kind === 'error') {
    keepThroughError(res, ['Cache-Status', 'Age']);
    throw restoreObjects(given.copy!);
  }
  if (given?.kind === 'null') ctx.response.body = null;
  // Until a status is set through Koa, outer middleware that supplies a body also makes it a 200.
  if (body === undefined && !given && !hasNoBody(status)) res.statusCode = status;
  else setStatus(ctx, status);
  if (body === undefined || given?.kind === 'null') return void reply.presentAltered('same');
  if (given && given.kind !== 'json') res.setHeader('Content-Length', String(Buffer.byteLength(body)));

  const watch: BodyWatch = new BodyWatch(ctx, () => {
    if (!res.headersSent) new ResponseCapture(res, new SeenHit(ctx, reply, watch));
    return standIn(ctx, body, given);
  });
  if (given?.shared) watch.read();
  const departure = departureOf(ctx.req);
  const sendUnseen = (): void => {
    if (watch.seen || ctx.respond === false || res.statusCode !== status || res.headersSent || !ctx.writable) return;
    ctx.respond = false;
    sendBytes(res, reply.present());
  };
  if (departure) departure.onReached = sendUnseen;
}

function standIn(ctx: ParameterizedContext, body: Body, given: Given | undefined): unknown {
  if (given?.kind === 'stream') return Readable.from([Buffer.from(body)], { objectMode: false });
  const { res } = ctx;
  const value = rebuildValue(
    body,
    given,
    res.hasHeader('content-encoding') ? '' : textOf(res.getHeader('content-type')),
  );
  return given?.shared ? shareWithState(value, given.shared, ctx.state) : value;
}

/** Watches a hit that outer middleware has looked at. If it leaves as it was stored, it is still sent from its entry. */
class SeenHit implements Observer {
  readonly active = true;
  readonly headed = noop;
  readonly released = noop;
  readonly chunk = noop;
  readonly end = noop;
  readonly abort = noop;

  constructor(
    private readonly ctx: ParameterizedContext,
    private readonly reply: Reply,
    private readonly watch: BodyWatch,
  ) {}

  gathers(): boolean {
    return false;
  }

  whole({ body }: Answer): Finish {
    return this.finish(this.ctx.req.method === 'HEAD' ? undefined : body);
  }

  open(): Finish {
    return this.finish(undefined);
  }

  fault(error: unknown): void {
    this.reply.fault(error);
  }

  private finish(leaving: Body | undefined): Finish {
    const { reply } = this;
    const fate = this.watch.fate(reply.body, reply.status, leaving);
    return () => (fate === 'same' ? reply.present() : reply.presentAltered(fate));
  }
}
