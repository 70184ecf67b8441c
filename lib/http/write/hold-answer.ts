import type { ServerResponse } from 'node:http';
import { noop } from '../../support/maybe.js';
import { currentReads } from '../../tracking/context.js';
import { type Finish, leave, type Observer } from '../answer.js';
import type { Method, Writers } from '../protocol/writers.js';
import { RequestState } from '../request-state.js';
import { ARRIVAL } from '../request/arrival.js';
import { sendBytes } from '../response/capture/node-response.js';
import { ResponseCapture } from '../response/capture/response-capture.js';

const HOLDER = new RequestState<AnswerHolder>('answer-holder');

/** Keeps the answer of the request that is running, if one is, back until the promise has settled. */
export function holdAnswer(until: Promise<unknown>): void {
  for (const { response: res } of currentReads()?.chain() ?? []) {
    if (res && !res.writableEnded) (HOLDER.of(res.req) ?? HOLDER.set(res.req, new AnswerHolder(res))).add(until);
  }
}

class AnswerHolder implements Observer {
  readonly active = true;
  readonly headed = noop;
  readonly released = noop;
  readonly chunk = noop;
  readonly abort = noop;
  readonly fault = noop;
  private until: Promise<unknown> | undefined;

  constructor(res: ServerResponse) {
    const writers = ARRIVAL.of(res.req)?.writers ?? (res as unknown as Writers);
    if (!res.headersSent) {
      new ResponseCapture(res, this, sendBytes, writers);
      return;
    }
    // Of an answer that is being streamed, only the end can wait.
    const { end } = writers;
    const heldEnd: Method = (...args) => {
      this.end()
        .then(() => end.apply(res, args))
        .catch((error: Error) => res.destroy(error));
      return res;
    };
    writers.end = heldEnd;
  }

  add(until: Promise<unknown>): void {
    this.until = Promise.all([this.until, until]);
  }

  gathers(): boolean {
    return false;
  }

  whole(): Promise<Finish> {
    return this.end().then(() => leave);
  }

  open(): Promise<Finish> {
    return this.whole();
  }

  async end(): Promise<void> {
    await this.until;
  }
}
