import type { IncomingMessage } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import type { Ticket } from '../../stores/contract.js';
import { atEndOfTask } from '../../support/clock.js';
import { isPromise, type MaybePromise } from '../../support/maybe.js';
import type { Beginning } from '../../tracking/source.js';
import type { Exchange } from '../exchange.js';
import { RequestState } from '../request-state.js';
import { beginningOf } from '../request/arrival.js';
import type { Target } from '../request/target.js';
import type { StoredResponse } from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';
import { type Lookup, Variants } from './variants.js';

/** Counts reads that no router has given a pattern. */
export const ANY_ROUTE = 'GET *';

/** What a check asks of the request that it sends. */
export interface Trial {
  /** Where the request must come to. The variant is that before the handler's `Vary`. */
  readonly key: string;
  readonly baseVariant: string;
  answered(answer: StoredResponse, isUnstorable: boolean): void;
}

/** Marks the request of a background refresh, or of a check. */
export interface Refresh {
  readonly route: CachedRoute;
  /** Whether it got through outer middleware to the route. */
  reached: boolean;
  error?: unknown;
  readonly trial?: Trial;
}

export const REFRESH = new RequestState<Refresh>('refresh');

const EARLY_TICKET = new RequestState<{ readonly core: Core; readonly ticket: Ticket } | undefined>('early-ticket');

/** An early look has missed. Its ticket serves the route too, if the request gets there without waiting for anything. */
export function handOnTicket(req: IncomingMessage, core: Core, ticket: Ticket): void {
  EARLY_TICKET.set(req, { core, ticket });
  atEndOfTask(() => EARLY_TICKET.set(req, undefined));
}

/** One request at one `cacheable`: what all parts of a read have in common. */
export class Visit {
  readonly variants: Variants;
  readonly beginning: Beginning;

  constructor(
    readonly route: CachedRoute,
    readonly exchange: Exchange,
    readonly target: Target,
    readonly refresh: Refresh | undefined,
  ) {
    this.beginning = beginningOf(exchange.req);
    this.variants = new Variants(route, exchange, target);
  }

  get label(): string {
    return this.route.label(this.exchange) ?? ANY_ROUTE;
  }

  /** Outer middleware may have read the database, so a load for this request began when it arrived. */
  atArrival(lookup: Lookup): Lookup {
    const ticket = this.route.core.backdate(lookup.ticket, this.beginning);
    return ticket === lookup.ticket ? lookup : { ...lookup, ticket };
  }

  /** Looks under a new ticket. Absent if the store is out of use. */
  look(): MaybePromise<Lookup | undefined> {
    if (this.route.core.partition.prefetch) {
      const early = EARLY_TICKET.of(this.exchange.req);
      if (early?.core === this.route.core) return this.variants.find(early.ticket);
      this.variants.prefetch();
    }
    const ticket = this.route.core.ticket();
    return isPromise(ticket)
      ? ticket.then((got) => got && this.variants.find(got))
      : ticket && this.variants.find(ticket);
  }
}
