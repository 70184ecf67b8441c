import { monotonicNow } from '../../../support/clock.js';
import { causedBy, type KeepfreshError } from '../../../support/errors.js';

const PAUSE_MS = 50;
/** If a probe has no reply after this long, another is sent, as a Cluster may have a new node to send it to. */
const PATIENCE_MS = 1000;
/** Each probe that is still out makes the next wait longer, up to this. They may all be queued in the client. */
const LONGEST_PATIENCE_MS = 5000;

/** Keeps reads from waiting for a Redis that has failed, until it replies in time again. */
export class Breaker {
  /** Set while the breaker is open. */
  error: KeepfreshError | undefined;
  private probesWithoutReply = 0;
  private nextProbeAt = 0;

  constructor(
    private readonly cacheName: string,
    private readonly probe: () => void,
  ) {}

  /** Why Redis is out of use, if it is. Asking is what drives the probes, so that no timer need run. */
  check(): KeepfreshError | undefined {
    if (this.error && monotonicNow() >= this.nextProbeAt) {
      this.nextProbeAt = monotonicNow() + Math.min(PATIENCE_MS + 100 * this.probesWithoutReply++, LONGEST_PATIENCE_MS);
      this.probe();
    }
    return this.error;
  }

  open(cause: unknown): KeepfreshError {
    const what = `Redis failed, so cache "${this.cacheName}" is bypassed until it replies again`;
    this.error ??= causedBy('KEEPFRESH_STORE_UNAVAILABLE', what, cause);
    return this.error;
  }

  /** A call has finished, in whichever way. Only a timely reply closes the breaker. */
  note(outcome: 'in time' | 'late' | 'failed'): void {
    if (outcome === 'in time') this.error = undefined;
    this.probesWithoutReply = 0;
    this.nextProbeAt = outcome === 'failed' ? monotonicNow() + PAUSE_MS : 0;
  }
}
