import type { IncomingHttpHeaders } from 'node:http';
import type { Exchange } from './exchange.js';
import type { RouteContext } from './options.js';
import { pathOf } from './url.js';

export const REQUEST_ROOTS: readonly string[] = ['params', 'query', 'headers', 'body', 'user', 'state', 'path'];
export const ANSWER_ROOTS: readonly string[] = [...REQUEST_ROOTS, 'result'];

type Fields = Readonly<Record<string, never>>;

/** Reads the request only when asked: parsing a query or an answer that no template names would slow every hit. */
export class Context implements RouteContext<unknown, never> {
  /** Taken at once, because routers swap it as the request moves on. */
  readonly params: Fields;
  status: number | undefined = undefined;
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

  get body(): unknown {
    return this.#exchange.body;
  }

  get user(): unknown {
    return this.#exchange.user;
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

  answered(status: number | undefined, result?: () => unknown): this {
    this.status = status;
    this.#readResult = result;
    this.#result = undefined;
    return this;
  }
}
