/**
 * Tells the requests that this process sends to itself while it handles a request or runs a check.
 *
 * A handler that POSTs to a stub of its search service is reading. If `verify` took that for a write, each check of
 * the handler would overlap a write of its own. So handlers and checks run in an async context, Node's HTTP clients
 * announce the sockets that they use in it, and a request that arrives is compared with those sockets.
 */
import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe } from 'node:diagnostics_channel';
import type { ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { always } from '../support/maybe.js';
import { processWide } from '../support/process-wide.js';

/** A request that is being handled, or a check's load. */
export interface Sender {
  isOpen: boolean;
}

class Senders {
  private readonly context = new AsyncLocalStorage<Sender>();
  private openCount = 0;
  /** The requests that open senders have made, with how to get the socket once there is one. */
  private readonly sent = new Map<object, { sender: Sender; socket: () => Socket | null | undefined }>();
  private isSubscribed = false;

  open(): Sender {
    if (!this.isSubscribed) this.subscribe();
    this.openCount++;
    return { isOpen: true };
  }

  /** For a request that has just arrived: all that runs for it from now on belongs to the sender. */
  enter(sender: Sender): void {
    this.context.enterWith(sender);
  }

  run<T>(sender: Sender, work: () => T): T {
    return this.context.run(sender, work);
  }

  close(sender: Sender): void {
    if (!sender.isOpen) return;
    sender.isOpen = false;
    for (const [request, each] of this.sent) if (each.sender === sender) this.sent.delete(request);
    // The context is off in between, because tracking it slows every promise of the process.
    if (--this.openCount === 0) this.context.disable();
  }

  /** Whether an open sender has a request under way on the other end of this connection. */
  hasSent(incoming: Socket): boolean {
    for (const { socket } of this.sent.values()) {
      const { localPort, remotePort } = socket() ?? {};
      if (localPort !== undefined && localPort === incoming.remotePort && remotePort === incoming.localPort)
        return true;
    }
    return false;
  }

  private subscribe(): void {
    this.isSubscribed = true;
    const on = <Request extends object>(name: string, listener: (request: Request, socket?: Socket) => void): void =>
      subscribe(name, (message) => {
        const { request, socket } = message as { request: Request; socket?: Socket };
        listener(request, socket);
      });
    // Newer versions of Node announce a request when it is made, which is before a streamed body has ended.
    for (const name of ['http.client.request.created', 'http.client.request.start'])
      on<ClientRequest>(name, (request) => this.note(request, () => request.socket));
    on('undici:request:create', (request) => this.note(request, () => undefined));
    on('undici:client:sendHeaders', (request, socket) => {
      const sent = this.sent.get(request);
      if (sent) sent.socket = always(socket);
    });
    // The connection may be kept alive, and carry anybody's request next.
    for (const name of ['http.client.response.finish', 'undici:request:headers', 'undici:request:error'])
      on(name, (request) => this.sent.delete(request));
  }

  private note(request: object, socket: () => Socket | null | undefined): void {
    const sender = this.context.getStore();
    if (sender?.isOpen && !this.sent.has(request)) this.sent.set(request, { sender, socket });
  }
}

export const senders: Senders = processWide('senders', () => new Senders());
