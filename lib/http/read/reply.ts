import { KeepfreshError } from '../../support/errors.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { Fate, Given, Outgoing, Reply } from '../answer.js';
import type { Body } from '../protocol/body.js';
import { setCacheStatus } from '../protocol/cache-status.js';
import { applyHeaders, type Form, present, presentAsItIs } from '../response/present.js';
import { ageOf, type StoredResponse } from '../response/stored.js';
import { EARLY_HITS } from './early.js';
import type { Found } from './variants.js';
import type { Visit } from './visit.js';

/** An entry that is ready for one client. */
export class EntryReply implements Reply {
  readonly status: number;
  readonly body: Body | undefined;
  readonly given: Given | undefined;
  readonly isResult: boolean;

  private constructor(
    private readonly visit: Visit,
    private readonly found: Found,
    readonly stored: StoredResponse,
    private readonly form: Form,
  ) {
    ({ status: this.status, body: this.body, given: this.given } = stored);
    this.isResult = stored.result !== undefined;
  }

  /** Waits if the client is the first to ask for a coding. */
  static for(visit: Visit, found: Found, form: Form | 'handler'): MaybePromise<EntryReply> {
    const stored = found.entry.value as StoredResponse;
    if (form === 'handler') return new EntryReply(visit, found, stored, undefined);
    if (typeof form !== 'string' || stored[form]) return new EntryReply(visit, found, stored, form);
    const coding = visit.route.copies.add(visit.target.key, found.variant, found.entry, form);
    return coding.then((coded) => new EntryReply(visit, found, coded, form));
  }

  /** Gives a response that does not have them the handler's headers, and those of a hit. */
  applyHeaders(cacheStatus: string): this {
    const { res } = this.visit.exchange;
    applyHeaders(res, this.stored);
    res.setHeader('Age', ageOf(this.found.entry, this.found.now));
    setCacheStatus(res, cacheStatus);
    return this;
  }

  present(): Outgoing {
    const { visit, found } = this;
    const outgoing = present(visit.route, visit.exchange, this.stored, this.form);
    if (visit.route.earlyHeaders) EARLY_HITS.of(visit.exchange.req)?.learn(visit, found, outgoing);
    return outgoing;
  }

  presentAltered(fate: Fate): Outgoing | undefined {
    const { route, exchange, label } = this.visit;
    if (fate === 'changed' && this.given?.lossy && exchange.res.statusCode === this.status) {
      route.editsLossyValues = true;
      const message =
        `middleware outside ${label} has edited the body of a hit, which holds an object that cannot be copied whole. ` +
        'Such answers are no longer served from the cache. Let the handler give plain data.';
      route.core.reportOnce(`edited ${label}`, () => new KeepfreshError('KEEPFRESH_WRAPPED_BODY', message));
    }
    return presentAsItIs(route, exchange, fate === 'recoded' || fate === 'same' ? this.stored : undefined);
  }

  fault(error: unknown): void {
    this.visit.route.core.reportFault(error);
  }
}
