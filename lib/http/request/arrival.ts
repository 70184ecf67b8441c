import { channel, type Channel } from 'node:diagnostics_channel';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { setImmediate } from 'node:timers';
import { monotonicNow } from '../../support/clock.js';
import { currentReads, followRequest } from '../../tracking/context.js';
import { ANYTHING } from '../../tracking/names.js';
import { Reads } from '../../tracking/reads.js';
import type { StartTime } from '../../tracking/source.js';
import { Gate } from '../gate.js';
import { SAFE_METHODS } from '../protocol/request-kinds.js';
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
  /** What has been read for it, if any manager tracks requests. */
  readonly reads: Reads | undefined;
}

export const ARRIVAL = new RequestState<Arrival>('arrival');

/** How long ago a request is taken to have come, if nobody saw it. */
const UNSEEN_MS = 10_000;

const requests = channel('http.server.request.start');
/** Has `{ req, res }` of each request, before any middleware does. */
export const ARRIVALS: Channel = channel('keepfresh:arrivals');
/** Has `{ req, res }` of each request that may write, before any middleware does. */
export const WRITE_ARRIVALS: Channel = channel('keepfresh:write-arrivals');

/** Counts only the turns in which a request arrives. */
const turns = { count: 0, isOpen: false };

function endTurn(): void {
  turns.count++;
  turns.isOpen = false;
}

export function noteArrival(req: IncomingMessage, res: ServerResponse, server?: Server): void {
  if (ARRIVAL.of(req)) return;
  if (!turns.isOpen) setImmediate(endTurn);
  turns.isOpen = true;
  const moment = monotonicNow();
  const reads = followRequest(moment, req.method!);
  if (reads) reads.response = res;
  ARRIVAL.set(req, { moment, turn: turns.count, url: req.url!, server, reads });
  if (ARRIVALS.hasSubscribers) ARRIVALS.publish({ req, res });
  if (SAFE_METHODS.includes(req.method!)) return;
  // Below all that middleware will wrap the response in, since that may commit a transaction.
  Gate.of(req, res, true);
  WRITE_ARRIVALS.publish({ req, res });
}

/** For a request that has just reached the cache. */
export function startTimeOf(req: IncomingMessage): StartTime {
  const arrival = ARRIVAL.of(req);
  return { moment: arrival?.moment ?? monotonicNow() - UNSEEN_MS, hasWaited: arrival?.turn !== turns.count };
}

/** For a request that has just reached the cache. Of one that nobody followed, anything may have been read. */
export function readsOf(req: IncomingMessage, startTime: StartTime): Reads {
  const reads = ARRIVAL.of(req)?.reads ?? new Reads(startTime);
  if (reads !== ARRIVAL.of(req)?.reads) reads.addName(ANYTHING);
  if (reads.startTime.moment >= startTime.moment) reads.startTime = startTime;
  return reads;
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

/** Keeps the response of the request that is running, if one is, back until the promise has settled. */
export function holdResponse(until: Promise<unknown>): void {
  for (const { response: res } of currentReads()?.chain() ?? []) if (res) Gate.of(res.req, res).holdUntil(until);
}
