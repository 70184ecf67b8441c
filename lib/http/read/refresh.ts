import type { Server } from 'node:http';
import { IncomingMessage, type RequestListener, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { refreshFailed } from '../../cache/load.js';
import { after } from '../../support/clock.js';
import { type Exchange, onClose } from '../exchange.js';
import { type Refresh, stateOf } from '../request-state.js';
import type { Reader } from './reader.js';

/** They would turn the answer into less than the whole, or announce a body that a refresh does not have. */
const DROPPED_HEADERS = [
  'if-none-match',
  'if-modified-since',
  'if-range',
  'range',
  'content-length',
  'transfer-encoding',
  'expect',
  'upgrade',
];
const CONNECTION_FACTS = [
  'remoteAddress',
  'remoteFamily',
  'remotePort',
  'localAddress',
  'localPort',
  'encrypted',
  'authorized',
  'server',
];

/**
 * Sends a copy of the request through the whole application, on a response of its own. Handlers close over their
 * request and response, so this is the one way to run any of them again without touching the client's.
 */
export function startRefresh({ route, exchange, target, shelf }: Reader): void {
  const { core, life } = route;
  const slot = `refresh\n${shelf.variant}`;
  if (core.flights.find(target.key, slot) ?? core.flights.find(target.key, shelf.variant)) return;
  const flight = core.flights.start(target.key, slot, shelf.ticket, [], life.waitTimeout);
  const socket = new SilentSocket(exchange.req.socket);
  const req = copyRequest(exchange, socket as unknown as Socket);
  const res = new ServerResponse(req);
  const refresh: Refresh = (stateOf(req).refresh = { route, reached: false });
  const application = applicationOf(exchange);

  const end = (problem?: unknown): void => {
    if (flight.landed) return;
    flight.land();
    cancelTimer();
    socket.destroy();
    if (problem) refreshFailed(core, refresh.error ?? problem);
  };
  const cancelTimer = after(core.clock, life.waitTimeout, () => end(new Error('the handler did not answer in time')));
  res.assignSocket(req.socket);
  res.on('error', end);
  socket.on('error', end);
  onClose(res, () => end(new Error('the answer broke off')));
  res.once('finish', () => {
    const who = refresh.reached ? 'the handler' : 'outer middleware';
    const failed = res.statusCode >= 500 || (!refresh.reached && res.statusCode >= 300);
    end(failed && new Error(`${who} answered ${res.statusCode}`));
  });
  setImmediate(() => {
    try {
      application(req, res);
    } catch (error) {
      end(error);
    }
  });
}

/** The server reaches the outermost application, also where one is mounted in another. */
function applicationOf(exchange: Exchange): RequestListener {
  const { server } = exchange.req.socket as Socket & { server?: Server };
  return server?.listenerCount('request') ? (req, res) => server.emit('request', req, res) : exchange.application();
}

function copyRequest({ req: original, url }: Exchange, socket: Socket): IncomingMessage {
  const req = new IncomingMessage(socket);
  const kept = Object.entries(original.headers).filter(([name]) => !DROPPED_HEADERS.includes(name) && name[0] !== ':');
  req.headers = { host: original.headers[':authority'] as string, ...structuredClone(Object.fromEntries(kept)) };
  req.rawHeaders = kept.flatMap(([name, value]) => [name, String(value)]);
  Object.assign(req, {
    method: 'GET',
    url,
    httpVersion: '1.1',
    httpVersionMajor: 1,
    httpVersionMinor: 1,
    complete: true,
  });
  req.push(null);
  return req;
}

/** Looks like the client's connection, and drops what is written to it. */
class SilentSocket extends Duplex {
  constructor(original: Socket) {
    // No server is there to pass on "drain", so the socket never asks a writer to wait.
    super({ writableHighWaterMark: 2 ** 30, read: () => undefined, write: (_chunk, _encoding, done) => done() });
    const facts = original as unknown as Record<string, unknown>;
    Object.assign(this, Object.fromEntries(CONNECTION_FACTS.map((name) => [name, facts[name]])));
  }

  setTimeout(): this {
    return this;
  }

  setNoDelay(): this {
    return this;
  }

  setKeepAlive(): this {
    return this;
  }

  address(): object {
    const { localAddress, localPort } = this as unknown as Socket;
    return { address: localAddress, port: localPort };
  }
}
