// What the example servers have in common: their settings, their log and their errors.
import { createServer, type IncomingMessage, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Redis } from 'ioredis';
import { memoryStore, type Store } from 'keepfresh';
import { redisStore } from 'keepfresh/redis';

export const INSPECTOR = '/cache';

/** The Host header is checked too, as a web page can point a name of its own at 127.0.0.1. */
export function isLoopback({ socket, headers }: IncomingMessage): boolean {
  const fromHere = /^(::1|(::ffff:)?127\.0\.0\.1)$/.test(socket.remoteAddress ?? '');
  return fromHere && /^(localhost|127\.0\.0\.1|\[::1\])(:\d+)?$/.test(headers.host ?? '');
}

export function explain(error: unknown): { status: number; body: { error: string } } {
  const { status = 500, message } = error as Error & { status?: number };
  if (status < 500)
    return {
      status,
      body: { error: error instanceof SyntaxError ? `The body is not valid JSON: ${message}` : message },
    };
  console.error(error);
  return { status, body: { error: 'Internal Server Error' } };
}

export function quit(problem: string): never {
  console.error(problem);
  process.exit(1);
}

export function readSettings(redisPrefix: string): { port: number; framework: 'express' | 'koa'; store: Store } {
  const { PORT = '3000', FRAMEWORK = 'express', REDIS_URL } = process.env;
  if (!/^\d+$/.test(PORT) || Number(PORT) > 65535) quit(`PORT is "${PORT}". Give a number from 0 to 65535.`);
  if (FRAMEWORK !== 'express' && FRAMEWORK !== 'koa') quit(`FRAMEWORK is "${FRAMEWORK}". Give "express" or "koa".`);
  if (REDIS_URL && !/^rediss?:\/\//.test(REDIS_URL)) quit('REDIS_URL must start with redis:// or rediss://.');

  const client = REDIS_URL && new Redis(REDIS_URL).on('error', (error) => console.error(`Redis: ${error.message}`));
  return {
    port: Number(PORT),
    framework: FRAMEWORK,
    store: client ? redisStore({ client, prefix: redisPrefix }) : memoryStore(),
  };
}

/** Serves on loopback, with a line for each response. */
export function serve(app: RequestListener, port: number, greeting: (origin: string) => string): void {
  const server = createServer((req, res) => {
    const { method, url = '' } = req;
    if (!url.startsWith(INSPECTOR)) {
      res.on('finish', () =>
        console.log(`${method} ${url} ${res.statusCode} ${res.getHeader('cache-status') ?? '(no cache)'}`),
      );
    }
    app(req, res);
  });

  server.on('error', (error) => quit(`Cannot listen on PORT ${port}: ${error.message}`));
  server.listen(port, '127.0.0.1', () =>
    console.log(greeting(`http://127.0.0.1:${(server.address() as AddressInfo).port}`)),
  );
}
