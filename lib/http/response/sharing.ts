import type { Reason } from '../../support/result.js';
import type { Exchange } from '../exchange.js';
import { SET_COOKIE_HEADERS } from '../protocol/cookies.js';
import { isLiveStream, isToken, parseNames } from '../protocol/fields.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import type { Client, ClientRules } from '../request/clients.js';
import type { Context } from '../request/context.js';
import { sessionText } from '../request/session.js';

/** Decides whether one run of a handler has given a response that others may get. It is made before the handler runs. */
export class SharingCheck {
  private readonly exchange: Exchange;
  private readonly session: string;
  private madeCsrfToken = false;

  constructor(
    private readonly clients: ClientRules,
    private readonly client: Client,
    private readonly context: Context,
  ) {
    this.exchange = context.exchange();
    this.session = sessionText(this.exchange.session);
    this.watchCsrfToken();
  }

  /** Why nobody else may get a response with these headers, whatever the route's other options say. */
  whyNotShareable(headers: ResponseHeaders): Reason | undefined {
    const { clients } = this;
    const mistake = clients.findIdentityChange(this.client, this.context);
    if (mistake) return mistake;
    for (const name of SET_COOKIE_HEADERS) if (headers.has(name)) return 'set-cookie';
    if (sessionText(this.exchange.session) !== this.session) return 'session';
    if (this.madeCsrfToken) return 'csrf';
    if (headers.has('cache-control')) {
      if (headers.cacheControl.has('no-store')) return 'no-store';
      // The guests of a route with one copy each are not one person.
      if (headers.cacheControl.has('private') && (!clients.personal || this.client.anonymous)) return 'private';
    }
    if (headers.has('vary') && parseNames(headers.get('vary')).some((name) => name === '*' || !isToken(name)))
      return 'vary';
    return isLiveStream(headers.get('content-type')) || headers.has('trailer') ? 'stream' : undefined;
  }

  /** csurf and its successors salt each token, so it can be known only by the call that makes it. */
  private watchCsrfToken(): void {
    const request = this.exchange.request as { csrfToken?: unknown };
    const make = request.csrfToken;
    if (typeof make !== 'function') return;
    const watched = (...args: unknown[]): unknown => {
      this.madeCsrfToken = true;
      return make.apply(request, args);
    };
    Reflect.set(request, 'csrfToken', watched);
  }
}
