import { IncomingMessage, type Server, ServerResponse } from 'node:http';
import { hasBody } from '../../protocol/request-kinds.js';
import { ARRIVAL, noteArrival } from '../arrival.js';
import { factsOf, SilentSocket, type SocketFacts } from './silent-socket.js';

/** A request like a client's, whose response goes nowhere. */
export interface RequestCopy {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  /** Hands it to the server's listeners. */
  send(): void;
  close(): void;
}

/** They would turn the response into less than the whole. */
const DROPPED_HEADERS = ['if-none-match', 'if-modified-since', 'if-range', 'range', 'expect', 'upgrade'];
/** The listeners by which Node's own servers take over a connection. */
const NODE_LISTENERS = ['connectionListener', 'tlsConnectionListener'];

/** All that a copy needs of a request. It keeps neither the request nor its connection alive. */
export interface RequestTemplate {
  readonly server: Server;
  readonly url: string;
  /** Names and values in turn, as the client sent them, since middleware may have changed `headers`. */
  readonly headerLines: readonly string[];
  readonly socket: SocketFacts;
  readonly Request: typeof IncomingMessage;
  readonly Response: typeof ServerResponse;
  readonly properties: Pick<IncomingMessage, 'httpVersion' | 'httpVersionMajor' | 'httpVersionMinor'> & {
    joinDuplicateHeaders: unknown;
  };
  /** Frameworks look for HTTP/2's authority only on a request of Node's own class for it. */
  readonly host: string | undefined;
}

/**
 * Absent if a copy would not tell the handler all that the original did: its body has been read, or it did not
 * come through a server, and an adapter may have given it anything.
 */
export function templateOf(req: IncomingMessage, res: ServerResponse, url: string): RequestTemplate | undefined {
  const { httpVersion, httpVersionMajor, httpVersionMinor, rawHeaders } = req;
  const isHttp2 = httpVersionMajor === 2;
  const arrival = ARRIVAL.of(req);
  const server = arrival?.server ?? (isHttp2 ? (req.socket as { server?: Server }).server : undefined);
  if (!server?.listenerCount('request') || req.method === 'POST' || hasBody(req)) return undefined;
  const { joinDuplicateHeaders } = req as { joinDuplicateHeaders?: unknown };
  return {
    server,
    url: arrival?.url ?? url,
    headerLines: rawHeaders.filter(
      (_, index) => !DROPPED_HEADERS.includes(rawHeaders[index - (index % 2)]!.toLowerCase()),
    ),
    socket: factsOf(req.socket),
    Request: isHttp2 ? IncomingMessage : (req.constructor as typeof IncomingMessage),
    Response: isHttp2 ? ServerResponse : (res.constructor as typeof ServerResponse),
    properties: { httpVersion, httpVersionMajor, httpVersionMinor, joinDuplicateHeaders },
    host: isHttp2 ? req.headers.host : undefined,
  };
}

export function copyRequest(template: RequestTemplate): RequestCopy {
  const { server, url, headerLines, properties, host } = template;
  const socket = new SilentSocket(template.socket);
  const req = Object.assign(new template.Request(socket), { method: 'GET', url }, properties);
  const internals = req as unknown as { _addHeaderLines(lines: string[], count: number): void };
  internals._addHeaderLines([...headerLines], headerLines.length);
  if (host !== undefined) req.headers.host ??= host;
  req.complete = true;
  req.push(null);
  const res = new template.Response(req);
  res.assignSocket(socket);
  return {
    req,
    res,
    send() {
      // Libraries for graceful shutdown keep the socket of each request, until they hear it close as a connection.
      const event = 'encrypted' in socket ? 'secureConnection' : 'connection';
      const listeners = properties.httpVersionMajor === 2 ? [] : server.rawListeners(event);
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
