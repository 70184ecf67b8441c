import { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { always } from '../../../support/maybe.js';

/** The properties and responses of a connection, by name. */
export type SocketFacts = Readonly<Record<string, unknown>>;

const FACTS = [
  ...['remoteAddress', 'remoteFamily', 'remotePort', 'localAddress', 'localFamily', 'localPort', 'server'],
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'alpnProtocol'],
];
const TLS_QUESTIONS = ['getPeerX509Certificate', 'getCertificate', 'getCipher', 'getProtocol'];
const OWN_PROPERTIES: ReadonlySet<string> = new Set(Object.keys(new Socket()));

/** Asked now, as the client may be gone by the time the handler does. */
export function factsOf(socket: Socket): SocketFacts {
  const source = socket as unknown as Record<string, unknown>;
  const facts: Record<string, unknown> = {};
  // What a listener for connections has noted on the socket, such as the address in a PROXY header.
  const noted = Object.keys(socket).filter(
    (name) => !OWN_PROPERTIES.has(name) && !(name in Socket.prototype) && !/^(_|ssl$|parser$)/.test(name),
  );
  for (const name of [...FACTS, ...noted]) {
    if (source[name] !== undefined && typeof source[name] !== 'function') facts[name] = source[name];
  }
  for (const name of ['address', ...(source.encrypted ? TLS_QUESTIONS : [])]) {
    facts[name] = always((source[name] as (() => unknown) | undefined)?.call(socket));
  }
  if (source.encrypted) facts.getPeerCertificate = certificatesOf(socket as TLSSocket);
  return facts;
}

function certificatesOf(socket: TLSSocket): (wantsChain?: boolean) => unknown {
  const [brief, detailed] = [socket.getPeerCertificate(), socket.getPeerCertificate(true)];
  return (wantsChain) => (wantsChain ? detailed : brief);
}

/** Looks like the client's connection, and drops what is written to it. */
export class SilentSocket extends Socket {
  constructor(facts: SocketFacts) {
    // No server is there to pass on "drain", so the socket never asks a writer to wait.
    super({ writableHighWaterMark: 2 ** 30 } as object);
    for (const [name, value] of Object.entries(facts)) {
      Object.defineProperty(this, name, { value, configurable: true, writable: true, enumerable: true });
    }
  }

  override _read(): void {}

  override _write(_chunk: unknown, _encoding: unknown, done: () => void): void {
    done();
  }

  override _writev(_chunks: unknown, done: () => void): void {
    done();
  }
}
