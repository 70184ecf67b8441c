import type { Core } from '../../cache/core/core.js';
import { type KeyOption, NamingFailure } from '../../keys/namer.js';
import { optional } from '../../support/options.js';
import { type Reason, type Refusal, refuse } from '../../support/result.js';
import type { Exchange } from '../exchange.js';
import { Context, type RouteContext } from './context.js';
import { type CredentialOptions, Credentials, hasUser, tenantIn } from './credentials.js';
import { Scope } from './scope.js';
import { isInfrastructureCookie } from './well-known.js';

/** The options that `cacheable` and `put` share, and that `expressCache` and `koaCache` take for all their routes. */
export interface ClientOptions<Request = unknown> extends CredentialOptions {
  /** Whether nobody is signed in. Default: true if the request has no `user` and no `auth`. */
  isGuest?: (context: RouteContext<Request, undefined>) => boolean;
  /** Whether a response varies by the headers, cookies and address that its handler has read. Default: true. */
  autoVary?: boolean;
}

export const CLIENT_OPTIONS: readonly string[] = ['credentialHeaders', 'credentialCookies', 'isGuest', 'autoVary'];

/** Who has sent one request, as far as the cache must know. */
export interface Client {
  readonly ok: true;
  readonly scope: string;
  /** It has no credentials, and shares its response only with others who have none. */
  readonly anonymous: boolean;
  /** The values of the other headers that may tell it from other callers. */
  readonly headers: string;
}

const EVERYONE: Client = { ok: true, scope: '', anonymous: false, headers: '' };

/** Who may share one stored response: everyone, each value of a template, or only requests without credentials. */
export class ClientRules {
  readonly credentials: Credentials;
  /** Set once a request has had a user but no credential header. Only the application can tell such requests. */
  hasUnseenCredentials = false;
  readonly isPublic: boolean;
  readonly autoVary: boolean;
  readonly scope: Scope | undefined;
  private readonly isGuest: ((context: Context) => boolean) | undefined;

  constructor(
    private readonly core: Core,
    options: ClientOptions & { scope?: KeyOption<Context> },
    defaults: ClientOptions,
    place: string,
  ) {
    const { scope } = options;
    this.credentials = new Credentials(options, defaults, place);
    this.isGuest = optional(options.isGuest ?? defaults.isGuest, 'function', `isGuest of ${place}`);
    this.autoVary = optional(options.autoVary ?? defaults.autoVary, 'boolean', `autoVary of ${place}`) ?? true;
    this.isPublic = scope === 'public';
    this.scope = scope === undefined || this.isPublic ? undefined : new Scope(scope, `scope of ${place}`);
  }

  /** One copy each. */
  get personal(): boolean {
    return this.scope !== undefined;
  }

  /** Whether only anonymous requests may use the cache. */
  get unscoped(): boolean {
    return !this.isPublic && !this.scope;
  }

  hasCredentials(exchange: Exchange): boolean {
    if (this.credentials.areIn(exchange.req.headers)) return true;
    const { isGuest } = this;
    const isSignedIn = isGuest
      ? !this.core.attempt('isGuest', () => isGuest(new Context(exchange)), false)
      : hasUser(exchange);
    if (!isSignedIn) return false;
    this.hasUnseenCredentials = true;
    return true;
  }

  /** Who is asking, or why the request may not use the cache. */
  identify(context: Context): Client | Refusal {
    if (this.isPublic) return EVERYONE;
    const exchange = context.exchange();
    const { headers } = exchange.req;
    if (!this.scope) {
      if (this.hasCredentials(exchange)) return refuse('credentials');
      return { ok: true, scope: '', anonymous: true, headers: this.credentials.callerIn(headers) };
    }
    const value = this.core.named(this.scope.valueOf(context, this.core.classes));
    if (!value) return refuse('scope');
    if (!value.isDefault) {
      this.hasUnseenCredentials ||= !this.credentials.areIn(headers);
      return { ok: true, scope: value.text, anonymous: false, headers: tenantIn(headers) };
    }
    if (this.hasCredentials(exchange)) return this.core.named<Client>(this.scope.missing) ?? refuse('scope');
    return { ok: true, scope: value.text, anonymous: true, headers: this.credentials.callerIn(headers) };
  }

  /** Whether outer middleware may set this cookie on a response that is shared. */
  ignoresCookie(name: string): boolean {
    return this.isPublic || isInfrastructureCookie(name) || this.credentials.ignoresCookie(name);
  }

  /** After the handler: why the response is not for the one who seemed to be asking before it. */
  findIdentityChange(client: Client, context: Context): Reason | undefined {
    if (client.anonymous && this.hasCredentials(context.exchange())) return 'credentials';
    const value = this.scope?.valueOf(context, this.core.classes);
    if (!value || (!(value instanceof NamingFailure) && value.text === client.scope)) return undefined;
    return client.anonymous ? 'credentials' : 'scope';
  }
}
