import { once } from 'node:events';
import http from 'node:http';
import zlib from 'node:zlib';
import { afterTest } from './clean-up.js';

const DECODERS = {
  gzip: zlib.gunzipSync,
  br: zlib.brotliDecompressSync,
  deflate: zlib.inflateSync,
  zstd: zlib.zstdDecompressSync,
};

/** Serves on a free loopback port until the test ends. */
export async function listen(listener, options = {}) {
  const server = http.createServer(options, listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  afterTest(() => server.close().closeAllConnections());
  return server;
}

/** A request with exactly this target and these headers, which supertest would tidy and add to. */
export function open(server, path, { method = 'GET', headers = {}, body, agent = false } = {}) {
  const text = body === undefined ? undefined : JSON.stringify(body);
  // Node frames the body of a POST or a PUT by itself, but would send that of a DELETE with no length.
  const json = text && { 'Content-Type': 'application/json', 'Content-Length': Buffer.byteLength(text) };
  const request = http.request({
    host: '127.0.0.1',
    port: server.address().port,
    path,
    method,
    agent,
    headers: { ...json, ...headers },
  });
  request.response = once(request, 'response').then(([response]) => response.on('error', () => undefined));
  request.response.catch(() => undefined);
  return request.on('error', () => undefined).end(text);
}

/** The whole response: `wire` as it was sent, and `bytes` without its encoding. */
export async function exchange(server, path, options) {
  const response = await open(server, path, options).response;
  const wire = Buffer.concat(await response.toArray());
  const { statusCode: status, statusMessage: message, headers, headersDistinct: distinct } = response;
  const bytes = (wire.length > 0 && DECODERS[headers['content-encoding']]?.(wire)) || wire;
  return { status, message, headers, distinct, wire, bytes, text: bytes.toString() };
}
