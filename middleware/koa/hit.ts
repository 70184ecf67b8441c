import { Buffer } from 'node:buffer';
import { Readable } from 'node:stream';
import type { ParameterizedContext } from 'koa';
import { restoreObjects } from '../../lib/cache/copying/object-copy.js';
import { Gate } from '../../lib/http/gate.js';
import { sendBytes } from '../../lib/http/node-response.js';
import type { Body } from '../../lib/http/protocol/body.js';
import { hasNoBody, textOf } from '../../lib/http/protocol/fields.js';
import type { CachedResponse, CapturedResponse, Finish, HandlerBody, Recorder } from '../../lib/http/recording.js';
import { noop } from '../../lib/support/maybe.js';
import { BodyWatch } from './body-watch.js';
import { departureOf } from './departure.js';
import { rebuildValue, shareWithState } from './handler-body.js';
import { keepThroughError, setStatus } from './response.js';

/**
 * Leaves the context as the handler did. The body is rebuilt only if outer middleware asks for it; if none does, the
 * stored bytes are sent.
 */
export function serveLazily(ctx: ParameterizedContext, cached: CachedResponse): void {
  const { res } = ctx;
  const { status, body, given } = cached;
  if (given?.raw) return serveRaw(ctx, cached);
  if (given?.kind === 'error') {
    keepThroughError(res, ['Cache-Status', 'Age']);
    throw restoreObjects(given.copy!);
  }
  if (given?.kind === 'null') ctx.response.body = null;
  // Until a status is set through Koa, outer middleware that supplies a body also makes it a 200.
  if (body === undefined && !given && !hasNoBody(status)) res.statusCode = status;
  else setStatus(ctx, status);
  if (body === undefined || given?.kind === 'null') return void cached.presentAltered('same');
  if (given && given.kind !== 'json') res.setHeader('Content-Length', String(Buffer.byteLength(body)));

  const watch: BodyWatch = new BodyWatch(ctx, () => {
    if (!res.headersSent) Gate.record(ctx.req, res, new SeenHit(ctx, cached, watch));
    return standIn(ctx, body, given);
  });
  if (given?.shared) watch.read();
  const departure = departureOf(ctx.req);
  const sendUnseen = (): void => {
    if (watch.seen || ctx.respond === false || res.statusCode !== status || res.headersSent || !ctx.writable) return;
    ctx.respond = false;
    sendBytes(res, cached.present());
  };
  if (departure) departure.onReached = sendUnseen;
}

/** Writes past Koa, as the handler did. Outer middleware can change the status and headers only if it could then. */
function serveRaw(ctx: ParameterizedContext, cached: CachedResponse): void {
  const { res } = ctx;
  ctx.respond = false;
  res.statusCode = cached.status;
  const send = (): void => {
    if (res.headersSent) return;
    const { statusCode: status } = res;
    if (status === cached.status) sendBytes(res, cached.present());
    else sendBytes(res, cached.presentAltered('changed') ?? { status, body: cached.body });
  };
  const departure = cached.given?.raw === 'after' && departureOf(ctx.req);
  if (departure) departure.onReached = send;
  else send();
}

function standIn(ctx: ParameterizedContext, body: Body, given: HandlerBody | undefined): unknown {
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
class SeenHit implements Recorder {
  readonly active = true;
  readonly abort = noop;

  constructor(
    private readonly ctx: ParameterizedContext,
    private readonly cached: CachedResponse,
    private readonly watch: BodyWatch,
  ) {}

  whole({ body }: CapturedResponse): Finish {
    return this.finish(this.ctx.req.method === 'HEAD' ? undefined : body);
  }

  open(): Finish {
    return this.finish(undefined);
  }

  onError(error: unknown): void {
    this.cached.onError(error);
  }

  private finish(leaving: Body | undefined): Finish {
    const { cached } = this;
    const change = this.watch.change(cached.body, cached.status, leaving);
    return () => (change === 'same' ? cached.present() : cached.presentAltered(change));
  }
}
