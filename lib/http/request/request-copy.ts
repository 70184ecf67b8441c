import { IncomingMessage, type Server, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Exchange } from '../exchange.js';
import { hasBody } from '../protocol/request-kinds.js';
import { ARRIVAL, noteArrival } from './arrival.js';

/** A request like a client's, whose response goes nowhere. */
export interface RequestCopy {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  /** Hands it to the server's listeners. */
  send(): void;
  close(): void;
}

/** They would turn the answer into less than the whole. */
const DROPPED_HEADERS = ['if-none-match', 'if-modified-since', 'if-range', 'range', 'expect', 'upgrade'];
const SOCKET_FACTS = [
  ...['remoteAddress', 'remoteFamily', 'remotePort', 'localAddress', 'localFamily', 'localPort', 'server'],
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'alpnProtocol'],
];
const TLS_QUESTIONS = ['getPeerX509Certificate', 'getCertificate', 'getCipher', 'getProtocol'];
/** The listeners by which Node's own servers take over a connection. */
const NODE_LISTENERS = ['connectionListener', 'tlsConnectionListener'];

/**
 * Absent if the copy would not tell the handler all that the original did: its body has been read, or it did not
 * come through a server, and an adapter may have given it anything.
 */
export function copyRequest({ req: original, res: response, url }: Exchange): RequestCopy | undefined {
  const isHttp2 = original.httpVersionMajor === 2;
  const arrival = ARRIVAL.of(original);
  const server = arrival?.server ?? (isHttp2 ? (original.socket as { server?: Server }).server : undefined);
  if (!server?.listenerCount('request') || original.method === 'POST' || hasBody(original)) return undefined;

  const socket = new SilentSocket(original.socket);
  const Request = isHttp2 ? IncomingMessage : (original.constructor as typeof IncomingMessage);
  const Response = isHttp2 ? ServerResponse : (response.constructor as typeof ServerResponse);
  const req = new Request(socket);
  const { httpVersion, httpVersionMajor, httpVersionMinor } = original;
  Object.assign(req, { method: 'GET', url: arrival?.url ?? url, httpVersion, httpVersionMajor, httpVersionMinor });
  copyHeaders(original, req);
  req.complete = true;
  req.push(null);
  const res = new Response(req);
  res.assignSocket(socket);

  return {
    req,
    res,
    send() {
      // Libraries for graceful shutdown keep the socket of each request, until they hear it close as a connection.
      const listeners = isHttp2 ? [] : server.rawListeners('encrypted' in socket ? 'secureConnection' : 'connection');
      for (const listener of listeners) if (!NODE_LISTENERS.includes(listener.name)) listener.call(server, socket);
      noteArrival(req, res);
      server.emit('request', req, res);
    },
    close() {
      req.resume();
      socket.destroy();
    },
  };
}

/** From the lines that the client sent, since middleware may have changed `headers`. */
function copyHeaders(original: IncomingMessage, req: IncomingMessage): void {
  const { rawHeaders } = original;
  const lines = rawHeaders.filter(
    (_, index) => !DROPPED_HEADERS.includes(rawHeaders[index - (index % 2)]!.toLowerCase()),
  );
  const internals = req as unknown as {
    joinDuplicateHeaders: unknown;
    _addHeaderLines(lines: string[], count: number): void;
  };
  internals.joinDuplicateHeaders = (original as unknown as typeof internals).joinDuplicateHeaders;
  internals._addHeaderLines(lines, lines.length);
  // Frameworks look for HTTP/2's authority only on a request of Node's own class for it.
  if (original.httpVersionMajor === 2) req.headers.host ??= original.headers.host;
}

/** Looks like the client's connection, and drops what is written to it. */
class SilentSocket extends Socket {
  constructor(original: Socket) {
    // No server is there to pass on "drain", so the socket never asks a writer to wait.
    super({ writableHighWaterMark: 2 ** 30 } as object);
    const facts = original as unknown as Record<string, unknown>;
    // What a listener for connections has noted on the socket, such as the address in a PROXY header.
    const noted = Object.keys(original).filter((name) => !(name in this) && !/^(_|ssl$|parser$)/.test(name));
    for (const name of [...SOCKET_FACTS, ...noted]) {
      if (facts[name] !== undefined && typeof facts[name] !== 'function') this.define(name, facts[name]);
    }
    this.answerAs(original, 'address');
    if (facts.encrypted) this.copyTls(original as TLSSocket);
  }

  override _read(): void {}

  override _write(_chunk: unknown, _encoding: unknown, done: () => void): void {
    done();
  }

  override _writev(_chunks: unknown, done: () => void): void {
    done();
  }

  private copyTls(original: TLSSocket): void {
    const [brief, detailed] = [original.getPeerCertificate(), original.getPeerCertificate(true)];
    this.define('getPeerCertificate', (wantsChain?: boolean) => (wantsChain ? detailed : brief));
    for (const name of TLS_QUESTIONS) this.answerAs(original, name);
  }

  /** Asked now, as the client may be gone by the time the handler does. */
  private answerAs(original: Socket, method: string): void {
    const answer = (original as unknown as Record<string, (() => unknown) | undefined>)[method]?.();
    this.define(method, () => answer);
  }

  private define(name: string, value: unknown): void {
    Object.defineProperty(this, name, { value, configurable: true, writable: true, enumerable: true });
  }
}
