import type { Reason } from '../../cache/events.js';
import type { Flight } from '../../cache/flights.js';
import type { Entry } from '../../stores/contract.js';
import type { MaybePromise } from '../../support/maybe.js';
import type { Route } from '../declarations/route.js';
import type { Exchange, Finish } from '../exchange.js';
import type { Forward } from '../protocol/cache-status.js';
import type { RequestState } from '../request-state.js';
import type { Target } from '../request/target.js';
import type { Form } from '../response/present.js';
import type { StoredResponse } from '../response/stored.js';
import type { Shelf } from './shelf.js';

/** What a route's load tells those who waited: only why it was not stored. They read the answer from the cache. */
export type RouteFlight = Flight<Reason | undefined>;

/** Counts reads that no router has given a pattern. */
export const ANY_ROUTE = 'GET *';

/** What the parts of a read know of it. */
export interface Reader {
  readonly route: Route;
  readonly exchange: Exchange;
  readonly target: Target;
  readonly shelf: Shelf;
  readonly state: RequestState | undefined;
  readonly forward: Forward;
  readonly label: string;
  findAgain(): Promise<Entry | undefined>;
  reply(entry: Entry, form: Form, cacheStatus: string, prepare: (stored: StoredResponse) => void): MaybePromise<Finish>;
  restore(entry: Entry, stored: StoredResponse): void;
}
