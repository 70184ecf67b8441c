import type { Reason } from '../../cache/monitoring/events.js';
import type { Exchange } from '../exchange.js';
import { SET_COOKIE_HEADERS } from '../protocol/cookies.js';
import { isLiveStream, isToken, parseNames } from '../protocol/fields.js';
import type { Head } from '../protocol/head.js';
import type { Asker, Audience } from '../request/audience.js';
import type { Context } from '../request/context.js';
import { sessionText } from '../request/session.js';

/** Decides whether one run of a handler has given an answer that others may get. It is made before the handler runs. */
export class SharingCheck {
  private readonly exchange: Exchange;
  private readonly session: string;
  private madeCsrfToken = false;

  constructor(
    private readonly audience: Audience,
    private readonly asker: Asker,
    private readonly context: Context,
  ) {
    this.exchange = context.exchange();
    this.session = sessionText(this.exchange.session);
    this.watchCsrfToken();
  }

  /** Whether the session held anything before the handler. */
  get hadSession(): boolean {
    return this.session !== '';
  }

  /** Why nobody else may get an answer with this head, whatever the route's other options say. */
  refusal(head: Head): Reason | undefined {
    const { audience } = this;
    const mistake = audience.mistook(this.asker, this.context);
    if (mistake) return mistake;
    for (const name of SET_COOKIE_HEADERS) if (head.has(name)) return 'set-cookie';
    if (sessionText(this.exchange.session) !== this.session) return 'session';
    if (this.madeCsrfToken) return 'csrf';
    if (head.has('cache-control')) {
      if (head.cacheControl.has('no-store')) return 'no-store';
      // The guests of a route with one copy each are not one person.
      if (head.cacheControl.has('private') && (!audience.personal || this.asker.anonymous)) return 'private';
    }
    if (head.has('vary') && parseNames(head.get('vary')).some((name) => name === '*' || !isToken(name))) return 'vary';
    return isLiveStream(head.get('content-type')) || head.has('trailer') ? 'stream' : undefined;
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
