import type { Shared } from '../../cache/core/core.js';
import { MAX_RECORDING } from '../../support/limits.js';
import type { Reason } from '../../support/result.js';

/** One response's share of the memory that unfinished recordings may hold. */
export class RecordingBudget {
  private held = 0;

  constructor(
    private readonly shared: Shared,
    private readonly maxBodySize: number,
  ) {}

  /** Grows the share to `bytes`, or says which limit forbids it. */
  growTo(bytes: number): Reason | undefined {
    if (bytes > this.maxBodySize) return 'too-large';
    if (bytes <= this.held) return undefined;
    if (this.shared.recording + bytes - this.held > MAX_RECORDING) return 'recording-limit';
    this.shared.recording += bytes - this.held;
    this.held = bytes;
    return undefined;
  }

  release(): void {
    this.shared.recording -= this.held;
    this.held = 0;
  }
}
