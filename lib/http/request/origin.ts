import type { Exchange } from '../exchange.js';
import { textOf } from '../protocol/fields.js';

/** The start of every variant: the host name, with the scheme unless it is http and the port unless it is the server's. */
export function originOf(exchange: Exchange): string {
  const { protocol, host, req } = exchange;
  const own = String(req.socket?.localPort);
  const { name, port } = splitHost(host);
  const proxied = textOf(req.headers['x-forwarded-port']);
  let origin = `@${name.toLowerCase()}`;
  if (port !== '' && port !== own) origin += `:${port}`;
  if (proxied !== '' && proxied !== own && proxied !== (protocol === 'https' ? '443' : '80')) origin += ` :${proxied}`;
  return protocol === 'http' ? origin : `${origin} ${protocol}`;
}

function splitHost(host: string): { name: string; port: string } {
  const colon = host.lastIndexOf(':');
  if (colon <= host.lastIndexOf(']')) return { name: host, port: '' };
  return { name: host.slice(0, colon), port: host.slice(colon + 1) };
}

/** Nearly all requests have the origin that the last one had, so its text is reused. */
export class Origins {
  private last = { host: '', protocol: '', port: -1 as number | undefined, origin: '' };

  of(exchange: Exchange): string {
    const { protocol, req } = exchange;
    const { host, 'x-forwarded-host': proxiedHost, 'x-forwarded-port': proxiedPort } = req.headers;
    if (host === undefined || proxiedHost !== undefined || proxiedPort !== undefined) return originOf(exchange);
    const { last } = this;
    const port = req.socket?.localPort;
    if (host === last.host && protocol === last.protocol && port === last.port) return last.origin;
    this.last = { host, protocol, port, origin: originOf(exchange) };
    return this.last.origin;
  }
}
