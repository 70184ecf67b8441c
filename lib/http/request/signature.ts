import { hash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { selectHeaders, textOf } from '../protocol/fields.js';
import { personIn } from './credentials.js';
import { digestOfParts } from './request-parts.js';

const PROXY_HEADERS = ['x-forwarded-host', 'x-forwarded-proto', 'x-forwarded-port'];

/** Tells requests apart before a framework has seen them. */
export class Signatures {
  /** Nearly all requests have the origin that the last one had, and a text that is reused need not be hashed again. */
  private last = { host: '', port: -1 as number | undefined, isEncrypted: false, text: '' };

  /** All that may decide a request's origin and tell its caller from others, with the values of `names` and `read`. */
  of(req: IncomingMessage, names: readonly string[], read: readonly string[]): string {
    const { headers, socket } = req;
    let signature = this.originOf(req);
    // Whether the framework believes a proxy's header depends on who sent it.
    if (PROXY_HEADERS.some((name) => headers[name] !== undefined)) {
      signature += `${selectHeaders(headers, PROXY_HEADERS)}\n${socket.remoteAddress}`;
    }
    const caller = personIn(headers);
    if (caller !== '') signature += `\n${hash('sha256', caller)}`;
    if (read.length > 0) signature += digestOfParts(read, headers);
    return names.length === 0 ? signature : signature + selectHeaders(headers, names);
  }

  private originOf({ headers, socket }: IncomingMessage): string {
    const host = textOf(headers.host ?? headers[':authority']);
    const port = socket.localPort;
    const isEncrypted = 'encrypted' in socket;
    const { last } = this;
    if (host === last.host && port === last.port && isEncrypted === last.isEncrypted) return last.text;
    this.last = { host, port, isEncrypted, text: `${host} ${port} ${isEncrypted}` };
    return this.last.text;
  }
}
