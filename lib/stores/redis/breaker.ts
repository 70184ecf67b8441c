import { setImmediate } from 'node:timers';
import { after, systemClock } from '../../support/clock.js';
import { causedBy, type KeepfreshError } from '../../support/errors.js';

const PAUSE_MS = 50;
/** A probe that has no answer after this long gets company, as a Cluster may have a new node to send it to. */
const PATIENCE_MS = 2000;
const MAX_PROBES = 16;

/** Keeps requests from waiting for a Redis that has failed, until it answers a probe in time. */
export class Breaker {
  /** Set while the breaker is open. */
  private error: KeepfreshError | undefined;
  private probes = 0;
  private nextProbeAt = 0;

  constructor(
    private readonly cacheName: string,
    private readonly timeout: number,
    private readonly probe: () => Promise<unknown>,
  ) {}

  /** Why Redis is out of use, if it is. Asking is what drives the probes, so that no timer need run. */
  check(): KeepfreshError | undefined {
    if (this.error && this.probes < MAX_PROBES && performance.now() >= this.nextProbeAt) this.sendProbe();
    return this.error;
  }

  /** Calls one of the two, once. A reply that comes after the timeout is ignored. */
  watch<T>(reply: Promise<T>, onReply: (reply: T) => void, onFailure: (error: KeepfreshError) => void): void {
    let settled = false;
    const settle = (): boolean => {
      cancel();
      return !settled && (settled = true);
    };
    const fail = (cause: unknown): void => void (settle() && onFailure(this.open(cause)));
    // Timers run before sockets are read. If it was this process that was busy, the reply is there already.
    const late = (): unknown => setImmediate(fail, new Error(`no answer within ${this.timeout} ms`));
    const cancel = after(systemClock, this.timeout, late, true);
    reply.then((value) => settle() && onReply(value), fail);
  }

  open(cause: unknown): KeepfreshError {
    const what = `Redis failed, so cache "${this.cacheName}" is bypassed until it answers again`;
    this.error = causedBy('KEEPFRESH_STORE_UNAVAILABLE', what, cause);
    this.sendProbe();
    return this.error;
  }

  private sendProbe(): void {
    const sentAt = performance.now();
    this.probes++;
    this.nextProbeAt = sentAt + PATIENCE_MS;
    this.probe().then(
      () => {
        this.probes--;
        if (performance.now() - sentAt <= this.timeout) this.error = undefined;
        else this.nextProbeAt = 0;
      },
      () => {
        this.probes--;
        this.nextProbeAt = performance.now() + PAUSE_MS;
      },
    );
  }
}
