import { channel } from 'node:diagnostics_channel';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { setImmediate } from 'node:timers';
import type { Beginning } from '../../cache/core.js';
import { monotonicNow } from '../../support/clock.js';
import { SAFE_METHODS } from '../protocol/request-kinds.js';
import { lowestWriters, type Writers } from '../protocol/writers.js';
import { RequestState } from '../request-state.js';

/** A request before any middleware could read the database for it, change it, or wrap its response. */
export interface Arrival {
  /** By the monotonic clock. */
  readonly moment: number;
  /** The turn of the event loop. */
  readonly turn: number;
  readonly url: string;
  /** Set if Node's HTTP/1 server read it. */
  readonly server: Server | undefined;
  /** For a request that may write: the methods of its response, below all that middleware wraps them in. */
  readonly writers: Writers | undefined;
}

export const ARRIVAL = new RequestState<Arrival>('arrival');

/** How long ago a request is taken to have come, if nobody saw it. */
const UNSEEN_MS = 10_000;

const requests = channel('http.server.request.start');

/** Counts only the turns in which a request arrives. */
const turns = { count: 0, isOpen: false };

function endTurn(): void {
  turns.count++;
  turns.isOpen = false;
}

export function noteArrival(req: IncomingMessage, res: ServerResponse, server?: Server): void {
  if (ARRIVAL.of(req)) return;
  const writers = SAFE_METHODS.includes(req.method!) ? undefined : lowestWriters(res);
  if (!turns.isOpen) setImmediate(endTurn);
  turns.isOpen = true;
  ARRIVAL.set(req, { moment: monotonicNow(), turn: turns.count, url: req.url!, server, writers });
}

/** For a request that has just reached the cache. */
export function beginningOf(req: IncomingMessage): Beginning {
  const arrival = ARRIVAL.of(req);
  return { moment: arrival?.moment ?? monotonicNow() - UNSEEN_MS, hasWaited: arrival?.turn !== turns.count };
}

function onRequest(message: unknown): void {
  const { request, response, server } = message as {
    request: IncomingMessage;
    response: ServerResponse;
    server: Server;
  };
  noteArrival(request, response, server);
}

/** From now on, for every server of the process. Calling it again changes nothing. */
export function watchArrivals(): void {
  requests.unsubscribe(onRequest);
  requests.subscribe(onRequest);
}
