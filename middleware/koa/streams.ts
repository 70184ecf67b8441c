import { PassThrough, pipeline, Readable, Stream } from 'node:stream';
import type { ReadableStream as WebStream } from 'node:stream/web';
import type { ParameterizedContext } from 'koa';
import { type Observer, onClose, type Outgoing } from '../../lib/http/exchange.js';
import { noop } from '../../lib/support/maybe.js';

/** Whether Koa would stream this body. Koa 2 knows only Node's own streams, and sends the other kinds as JSON. */
export function isStreamed(ctx: ParameterizedContext, body: unknown): boolean {
  if (typeof body !== 'object' || body === null || Buffer.isBuffer(body)) return false;
  if (body instanceof Stream) return true;
  if (Object.getPrototypeOf(body) === Object.prototype || Array.isArray(body) || !('back' in ctx)) return false;
  const { pipe, read } = body as Partial<Readable>;
  const isForeign = typeof pipe === 'function' && typeof read === 'function';
  return isForeign || body instanceof Blob || body instanceof ReadableStream || body instanceof Response;
}

function toReadable(body: unknown): Readable {
  if (body instanceof Readable) return body;
  const web =
    body instanceof Blob ? body.stream() : body instanceof Response ? (body.body ?? new Blob([]).stream()) : body;
  if (web instanceof ReadableStream) return Readable.fromWeb(web as WebStream);
  return pipeline(body as Readable, new PassThrough(), noop);
}

/** Shows a streamed body to the observer as it flows. Gives what to send instead, if anything. */
export async function observeStream(ctx: ParameterizedContext, observer: Observer): Promise<Outgoing | undefined> {
  const original: unknown = ctx.body;
  const held: Buffer[] = [];
  let source: Readable | undefined;
  let chunks: AsyncIterator<Buffer | string> | undefined;
  const next = async (): Promise<Buffer | undefined> => {
    if (!source) {
      source = toReadable(original);
      onClose(ctx.res, () => source!.destroy());
    }
    const step = await (chunks ??= source[Symbol.asyncIterator]()).next();
    if (step.done) return undefined;
    return Buffer.isBuffer(step.value) ? step.value : Buffer.from(step.value);
  };
  // It may fail while the observer decides. The failure is thrown again when it is read.
  if (original instanceof Stream) original.on('error', noop);

  let bytes = 0;
  while (observer.gathers(bytes)) {
    const chunk = await next().catch(async (error: unknown) => {
      await observer.abort();
      throw error;
    });
    if (!chunk) {
      const body = Buffer.concat(held);
      return (await observer.whole(() => body))() ?? { status: ctx.status, body };
    }
    held.push(chunk);
    bytes += chunk.length;
  }
  const outgoing = (await observer.open())();
  if (outgoing || (!source && !observer.listening)) return outgoing;

  async function* relay(): AsyncGenerator<Buffer> {
    try {
      for (let chunk; (chunk = held.shift() ?? (await next())); yield chunk) observer.chunk(chunk);
    } catch (error) {
      await observer.abort();
      throw error;
    }
    relayedAll = true;
    await observer.end();
  }
  // Outer middleware may end the response without ever reading the body.
  let relayedAll = false;
  onClose(ctx.res, () => void (relayedAll || !ctx.res.writableEnded || observer.abort()));
  const length = ctx.res.getHeader('content-length');
  const relayed = Readable.from(relay(), { objectMode: false });
  ctx.body = relayed;
  if (length !== undefined) ctx.res.setHeader('Content-Length', length);
  // Koa 2 hears of a failure from the original stream already.
  if (original instanceof Stream) relayed.removeAllListeners('error').on('error', noop);
  return undefined;
}
