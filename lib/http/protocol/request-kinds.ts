import type { IncomingMessage } from 'node:http';

export const SAFE_METHODS: readonly string[] = ['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY'];

export function hasBody(req: IncomingMessage): boolean {
  const length = req.headers['content-length'];
  if (length !== undefined) return Number(length) !== 0;
  const http2 = (req as { stream?: { endAfterHeaders?: boolean } }).stream;
  return req.headers['transfer-encoding'] !== undefined || http2?.endAfterHeaders === false;
}

/** Some clients offer h2c with every request. Node never takes that up, and responds as usual. */
export function isUpgrade({ headers: { upgrade } }: IncomingMessage): boolean {
  return upgrade !== undefined && upgrade.toLowerCase() !== 'h2c';
}
