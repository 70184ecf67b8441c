import type { Core } from '../../cache/core/core.js';
import type { Reason } from '../../cache/monitoring/events.js';
import { type KeyOption, Unnamed } from '../../keys/namer.js';
import type { Exchange } from '../exchange.js';
import type { Context } from './context.js';
import { type CredentialOptions, Credentials, hasUser, tenantIn } from './credentials.js';
import { Scope } from './scope.js';

/** Who has sent one request, as far as the cache must know. */
export interface Asker {
  readonly scope: string;
  /** It has no credentials, and shares its answer only with others who have none. */
  readonly anonymous: boolean;
  /** The values of the other headers that may tell it from other callers. */
  readonly headers: string;
}

const EVERYONE: Asker = { scope: '', anonymous: false, headers: '' };

/** Who may share one stored answer: everyone, each value of a template, or only requests without credentials. */
export class Audience {
  readonly credentials: Credentials;
  /** Set once a request has had a user but no credential header. Only the application can tell such requests. */
  hasUnseenCredentials = false;
  private readonly isPublic: boolean;
  private readonly scope: Scope | undefined;

  constructor(
    private readonly core: Core,
    options: CredentialOptions & { scope?: KeyOption<Context> },
    defaults: CredentialOptions,
    place: string,
  ) {
    const { scope } = options;
    this.credentials = new Credentials(options, defaults, place);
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
    if (!hasUser(exchange)) return false;
    this.hasUnseenCredentials = true;
    return true;
  }

  /** Who is asking, or why the request may not use the cache. */
  identify(context: Context): Asker | Reason {
    if (this.isPublic) return EVERYONE;
    const exchange = context.exchange();
    const { headers } = exchange.req;
    if (!this.scope) {
      if (this.hasCredentials(exchange)) return 'credentials';
      return { scope: '', anonymous: true, headers: this.credentials.callerIn(headers) };
    }
    const value = this.core.named(this.scope.valueOf(context, this.core.classes));
    if (!value) return 'scope';
    if (!value.isDefault) return { scope: value.text, anonymous: false, headers: tenantIn(headers) };
    if (this.hasCredentials(exchange)) return this.core.named<Asker>(this.scope.missing) ?? 'scope';
    return { scope: value.text, anonymous: true, headers: this.credentials.callerIn(headers) };
  }

  /** After the handler: why the answer is not for the one who seemed to be asking before it. */
  mistook(asker: Asker, context: Context): Reason | undefined {
    if (asker.anonymous && this.hasCredentials(context.exchange())) return 'credentials';
    const value = this.scope?.valueOf(context, this.core.classes);
    if (!value || (!(value instanceof Unnamed) && value.text === asker.scope)) return undefined;
    return asker.anonymous ? 'credentials' : 'scope';
  }
}
