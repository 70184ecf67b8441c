/*
 * Records which parts of a request the handler and inner middleware read, so that their response is shared only among
 * requests that agree on those parts. A part is a header, by its lower-case name, or one of the three below.
 */
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Exchange } from '../exchange.js';
import { RequestState } from '../request-state.js';

export const COOKIES = 'cookie';
/** No header can have these names. */
export const ADDRESS = '(address)';
export const SESSION = '(session)';

type Fields = Record<string | symbol, unknown>;

const ACTIVE = new RequestState<RequestWatch | undefined>('request-watch');
/** On each object that has one of the accessors below. */
const WATCH = Symbol.for('keepfresh@0.3.watched-by');

/** Code that reads more names than this is going through a list of all that it knows. */
const MAX_PARTS = 128;

export class RequestWatch {
  readonly parts = new Set<string>();
  /** The headers from which the framework has derived the address. */
  readonly addressHeaders = new Set<string>();
  /** Set once the headers have been listed, copied or logged. */
  hasReadAll = false;
  /** As they were before the handler could change them. */
  readonly headers: IncomingHttpHeaders;
  /** Where reads are noted. Absent while they do not count. */
  private notes: Set<string> | undefined = this.parts;
  private isStopped = false;
  private shown!: { readonly real: IncomingHttpHeaders; readonly proxy: IncomingHttpHeaders };
  private readonly rawHeaders: string[];
  /** The properties that an accessor has replaced, by their names. */
  private replaced: Map<string, { readonly holder: object; own: PropertyDescriptor }> | undefined;
  private readonly req: IncomingMessage;
  private readonly traps: ProxyHandler<object> = {
    get: (target, name) => this.noteHeader(target, name)[name],
    has: (target, name) => name in this.noteHeader(target, name),
    getOwnPropertyDescriptor: (target, name) => Reflect.getOwnPropertyDescriptor(this.noteHeader(target, name), name),
    set: (target, name, value) => Reflect.set(target, name, value),
    ownKeys: (target) => Reflect.ownKeys(this.noteAll(target)),
  };

  private constructor(private readonly exchange: Exchange) {
    const { req, request, frameworkRequest } = exchange;
    this.req = req;
    this.headers = { ...req.headers };
    this.showHeaders();
    this.rawHeaders = req.rawHeaders;
    const get = (target: string[], name: string | symbol): unknown => Reflect.get(this.noteAll(target), name);
    if (this.rawHeaders) assign(req, 'rawHeaders', new Proxy(this.rawHeaders, { get }));
    this.watch(req, 'headersDistinct');
    this.watch(frameworkRequest, 'ip');
    this.watch(frameworkRequest, 'ips');
    if ('cookies' in req) this.watch(req, 'cookies');
    if ('signedCookies' in req) this.watch(req, 'signedCookies');
    if (this.aside(() => exchange.session) !== undefined) this.watch(request as object, 'session');
  }

  /** The declarations of one request share a watch. */
  static start(exchange: Exchange): RequestWatch {
    return ACTIVE.of(exchange.req) ?? ACTIVE.set(exchange.req, new RequestWatch(exchange))!;
  }

  static of(req: IncomingMessage): RequestWatch | undefined {
    return ACTIVE.of(req);
  }

  /** Runs code whose reads count, or code whose reads do not. */
  counting<T>(counts: boolean, work: () => T): T {
    const { notes } = this;
    this.notes = counts && !this.isStopped ? this.parts : undefined;
    try {
      return work();
    } finally {
      this.notes = this.isStopped ? undefined : notes;
    }
  }

  /** Runs the cache's own code on the real request. It may replace `req.headers`. */
  aside<T>(work: () => T): T {
    if (this.isStopped) return work();
    const wasShown = this.hideHeaders();
    try {
      return this.counting(false, work);
    } finally {
      if (wasShown) this.showHeaders();
    }
  }

  stop(): void {
    if (this.isStopped) return;
    [this.isStopped, this.notes] = [true, undefined];
    ACTIVE.set(this.req, undefined);
    this.hideHeaders();
    if (this.rawHeaders) assign(this.req, 'rawHeaders', this.rawHeaders);
    for (const [name, { holder, own }] of this.replaced ?? []) Reflect.defineProperty(holder, name, own);
  }

  /** For the accessors. */
  get(holder: object, name: Property): unknown {
    const { notes } = this;
    const part = PROPERTIES[name];
    if (part) notes?.add(part);
    this.notes = part === ADDRESS ? notes && this.addressHeaders : undefined;
    try {
      const own = this.replaced?.get(name)?.own;
      const value: unknown = own
        ? (own.get?.call(holder) ?? own.value)
        : Reflect.get(Reflect.getPrototypeOf(holder)!, name, holder);
      return !part && notes && value ? new Proxy(value, this.traps) : value;
    } finally {
      this.notes = notes;
    }
  }

  set(holder: object, name: Property, value: unknown): void {
    const replaced = this.replaced?.get(name);
    if (replaced?.own.set) replaced.own.set.call(holder, value);
    else if (replaced) replaced.own = { ...replaced.own, ...('value' in replaced.own && { value }) };
    else if (!Reflect.set(Reflect.getPrototypeOf(holder)!, name, value, holder)) define(holder, name, value);
  }

  private watch(holder: object, name: Property): void {
    const own = Object.getOwnPropertyDescriptor(holder, name);
    if (own && own.get !== ACCESSORS[name].get) {
      this.replaced ??= new Map();
      this.replaced.set(name, { holder, own });
    }
    (holder as Fields)[WATCH] = this;
    Reflect.defineProperty(holder, name, ACCESSORS[name]);
  }

  private showHeaders(): void {
    const real = this.req.headers;
    if (real !== this.shown?.real) this.shown = { real, proxy: new Proxy(real, this.traps) as IncomingHttpHeaders };
    assign(this.req, 'headers', this.shown.proxy);
    this.exchange.headersReplaced?.();
  }

  /** False if the application has put headers of its own in their place. */
  private hideHeaders(): boolean {
    if (this.req.headers !== this.shown.proxy) return false;
    assign(this.req, 'headers', this.shown.real);
    return true;
  }

  private noteHeader(headers: object, name: string | symbol): Fields {
    const { notes } = this;
    // Code that is handed an object asks it for such things as `then`, `toJSON` and `constructor`.
    if (notes && typeof name === 'string' && (Object.hasOwn(headers, name) || MAY_BE_HEADER.test(name))) {
      if (notes.size < MAX_PARTS) notes.add(name);
      else this.hasReadAll ||= !notes.has(name);
    }
    return headers as Fields;
  }

  private noteAll<T>(headers: T): T {
    if (this.notes) this.hasReadAll = true;
    return headers;
  }
}

const MAY_BE_HEADER = /^(?!(then|constructor)$)[a-z\d!#$%&'*+.^_`|~-]+$/;

/** The part that each property stands for. `headersDistinct` is watched name by name. */
const PROPERTIES = {
  headersDistinct: undefined,
  ip: ADDRESS,
  ips: ADDRESS,
  cookies: COOKIES,
  signedCookies: COOKIES,
  session: SESSION,
} as const;

type Property = keyof typeof PROPERTIES;

/** All requests share these functions, so that V8 can give them one hidden class. */
const ACCESSORS = Object.fromEntries(
  (Object.keys(PROPERTIES) as Property[]).map((name) => [name, accessorFor(name)]),
) as Record<Property, PropertyDescriptor>;

function accessorFor(name: Property): PropertyDescriptor {
  return {
    configurable: true,
    get(this: Fields) {
      return (this[WATCH] as RequestWatch).get(this, name);
    },
    set(this: Fields, value: unknown) {
      (this[WATCH] as RequestWatch).set(this, name, value);
    },
  };
}

/** HTTP/2's request has getters without setters. */
function assign(req: IncomingMessage, name: 'headers' | 'rawHeaders', value: unknown): void {
  if (!Reflect.set(req, name, value)) define(req, name, value);
}

function define(holder: object, name: string, value: unknown): void {
  Reflect.defineProperty(holder, name, { value, configurable: true, writable: true });
}
