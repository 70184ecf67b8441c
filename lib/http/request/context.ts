import type { IncomingHttpHeaders } from 'node:http';
import type { Exchange } from '../exchange.js';
import { cookieValues } from '../protocol/cookies.js';
import { pathOf } from '../protocol/url.js';

export const REQUEST_ROOTS: readonly string[] = [
  ...['params', 'query', 'headers', 'cookies', 'body', 'path'],
  ...['user', 'auth', 'session', 'state', 'request'],
];
export const RESPONSE_ROOTS: readonly string[] = [...REQUEST_ROOTS, 'result'];

/** What templates and functions see of a request. `result` and `status` are set once the handler has responded. */
export interface RouteContext<Request = unknown, Result = unknown> {
  readonly params: Readonly<Record<string, string>>;
  readonly query: Readonly<Record<string, unknown>>;
  readonly headers: IncomingHttpHeaders;
  /** From the `Cookie` header. No signature is checked. */
  readonly cookies: Readonly<Record<string, string>>;
  readonly body: unknown;
  /** `req.user` or `ctx.state.user`. */
  readonly user: unknown;
  /** `req.auth` or `ctx.state.auth`. */
  readonly auth: unknown;
  /** `req.session` or `ctx.session`. */
  readonly session: unknown;
  /** `res.locals` or `ctx.state`. */
  readonly state: Readonly<Record<string, unknown>>;
  /** The full path, mount point included. */
  readonly path: string;
  readonly method: string;
  /** The JSON response. */
  readonly result: Result;
  readonly status: number | undefined;
  /** Express's `req` or Koa's `ctx`. */
  readonly request: Request;
}

type Fields = Readonly<Record<string, never>>;

/** Reads the request only when asked: parsing a query or a response that no template names would slow every hit. */
export class Context implements RouteContext<unknown, never> {
  /** Taken at once, because routers swap it as the request moves on. */
  readonly params: Fields;
  status: number | undefined = undefined;
  /** How often `body` has been read, which shows whether a key names it. */
  bodyReads = 0;
  readonly #exchange: Exchange;
  #readResult: (() => unknown) | undefined;
  #result: unknown;

  constructor(exchange: Exchange) {
    this.#exchange = exchange;
    this.params = (exchange.params ?? {}) as Fields;
  }

  get query(): Fields {
    return this.#exchange.query as Fields;
  }

  get headers(): IncomingHttpHeaders {
    return this.#exchange.req.headers;
  }

  get cookies(): Readonly<Record<string, string>> {
    return cookieValues(this.headers.cookie);
  }

  get body(): unknown {
    this.bodyReads++;
    return this.#exchange.body;
  }

  get user(): unknown {
    return this.#exchange.user;
  }

  get auth(): unknown {
    return this.#exchange.auth;
  }

  get session(): unknown {
    return this.#exchange.session;
  }

  get state(): Fields {
    return this.#exchange.state as Fields;
  }

  get path(): string {
    return pathOf(this.#exchange.url);
  }

  get method(): string {
    return this.#exchange.req.method!;
  }

  get request(): unknown {
    return this.#exchange.request;
  }

  get result(): never {
    if (this.#readResult) this.#result = this.#readResult();
    this.#readResult = undefined;
    return this.#result as never;
  }

  exchange(): Exchange {
    return this.#exchange;
  }

  responded(status: number | undefined, result?: () => unknown): this {
    this.status = status;
    this.#readResult = result;
    this.#result = undefined;
    return this;
  }
}
