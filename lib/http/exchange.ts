import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http';
import type { MaybePromise } from '../support/maybe.js';
import type { Body } from './protocol/body.js';

/** Koa's middleware must wait for this; Express ignores it. */
export type Pending = MaybePromise<void>;

/** What to send, once the headers are on the response. */
export interface Outgoing {
  readonly status: number;
  /** Absent for statuses without a body, and where the framework supplies its own. */
  readonly body?: Body | undefined;
  /** A handler's value, for the framework to send. With `json`, text too is sent as JSON. */
  readonly result?: { readonly value: unknown; readonly json?: boolean } | undefined;
  /** Gives the handler's value back, if outer middleware turns out to have wrapped the stored bytes. */
  readonly unwrap?: (() => unknown) | undefined;
}

/** Sets the last headers just before they go out. Gives what to send instead of the handler's answer, if anything. */
export type Finish = () => Outgoing | undefined;

/** Hears of a handler's answer before the client does. It gets `whole`, `failed`, or `open` and what follows it. */
export interface Observer {
  /** False once it has no use for the rest of the answer. */
  readonly listening: boolean;
  /** Present if it wants the value that the handler sends, before it becomes bytes. */
  readonly onResult?: ((value: unknown) => void) | undefined;
  /** Whether to hold back a body written in parts that has reached `bytes`, in the hope of getting it whole. */
  gathers(bytes: number): boolean;
  /** `body` gives `undefined` if the handler has left the body to the framework. */
  whole(body: () => Body | undefined): MaybePromise<Finish>;
  failed(error: unknown): MaybePromise<Finish>;
  open(): MaybePromise<Finish>;
  chunk(bytes: Buffer): void;
  /** The end of the stream waits for this. */
  end(): Pending;
  /** The client has gone or the stream has broken. The handler may still finish. */
  abort(): Pending;
}

/** One request as a framework sees it. */
export interface Exchange<Request = unknown> {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly request: Request;
  /** The target as the client sent it, mount points included. */
  readonly url: string;
  /** Without the port, and from a proxy's header if the framework trusts it. */
  readonly hostname: string;
  /** The path pattern of the route that is running, if one is. */
  readonly pattern: string | undefined;
  readonly params: unknown;
  readonly query: unknown;
  readonly body: unknown;
  readonly user: unknown;
  readonly state: unknown;
  readonly session: unknown;
  /** Whether `middleware` belongs to a route for this method, and not to all requests of a path. */
  isOnOwnRoute(middleware: unknown): boolean;
  /** The whole application, for when the request did not come through a server. */
  application(): RequestListener;
  /** Runs the handler, and sees to it that its answer has this `Cache-Status`. */
  pass(cacheStatus?: string): Pending;
  observe(observer: Observer): Pending;
  send(outgoing: Outgoing): void;
}

export const leave: Finish = () => undefined;

/** A piped response is close to Node's limit of listeners already, and ours must not cause its leak warning. */
export function onClose(res: ServerResponse, listener: () => void): void {
  const limit = res.getMaxListeners();
  res.setMaxListeners(limit && limit + 1).on('close', listener);
}

/** The status that the framework will answer with for what a handler threw. */
export function statusOfError(error: unknown): number {
  const { status, statusCode } = Object(error) as { status?: unknown; statusCode?: unknown };
  return [status, statusCode].find((code): code is number => typeof code === 'number' && code >= 400) ?? 500;
}
