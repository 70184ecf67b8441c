import { isUtf8 } from 'node:buffer';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { promisify } from 'node:util';
import bodyParser from 'body-parser';
import type { Middleware } from 'koa';

const notUtf8 = () => Object.assign(new Error('The body must be UTF-8.'), { status: 400, expose: true });

const parse = bodyParser.json({
  // Left to itself, the parser puts U+FFFD in place of each byte that it cannot read.
  verify(_req, _res, bytes, charset) {
    if (charset !== 'utf-8' || !isUtf8(bytes)) throw notUtf8();
  },
});

/** Reads a JSON body into `req.body`, and refuses one that is not UTF-8. */
export function jsonBody(req: IncomingMessage, res: ServerResponse, next: (error?: unknown) => void): void {
  parse(req, res, (error?: unknown) => next(Object(error).type === 'charset.unsupported' ? notUtf8() : error));
}

export const koaJsonBody: Middleware = async (ctx, next) => {
  await promisify(jsonBody)(ctx.req, ctx.res);
  Object.assign(ctx.request, { body: (ctx.req as { body?: unknown }).body });
  await next();
};
