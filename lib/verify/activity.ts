import { noop } from '../support/maybe.js';
import { processWide } from '../support/process-wide.js';
import type { Progress } from './unchecked.js';

/** What the writes of a process need of each manager that verifies. */
export interface Participant {
  /** Whether this process has writes under way, for other instances to see. Resolves once they can. */
  announce(isWriting: boolean): Promise<unknown>;
  /** Checks the entries that it remembers under `'all'`. */
  sweep(): Promise<void>;
  readonly sweeps: boolean;
  /** Resolves when it has no check under way. */
  idle(): Promise<void>;
  takeProgress(): Promise<Progress>;
}

const MAX_FINDINGS = 100;

/** The writes of this process, which a check must not overlap, and the managers that verify. */
class Activity {
  /** Moves on as each write begins and ends. */
  private version = 0;
  private readonly running = new Set<object>();
  /** How many requests have written, and the route of the last. */
  readonly requests = { count: 0, last: '' };
  private readonly participants = new Set<WeakRef<Participant>>();
  private sweeping: Promise<void> | undefined;
  private isUnswept = false;
  private readonly findings = new Set<string>();

  get isWatched(): boolean {
    return this.participants.size > 0;
  }

  get sweeps(): boolean {
    for (const ref of this.participants) if (ref.deref()?.sweeps) return true;
    return false;
  }

  /** Returns a function that removes the participant. It does not keep the participant alive. */
  join(participant: Participant): () => void {
    const ref = new WeakRef(participant);
    this.participants.add(ref);
    return () => {
      this.participants.delete(ref);
      if (!this.isWatched) this.running.clear();
    };
  }

  /** Returns the function that ends the write. That resolves once other instances can see the end. */
  beginWrite(): () => Promise<unknown> {
    const write = {};
    this.running.add(write);
    void this.noteChange();
    return async () => this.running.delete(write) && this.noteChange();
  }

  noteRequest(route: string): void {
    this.requests.count++;
    this.requests.last = route;
    this.isUnswept = true;
  }

  /** Returns a test of whether any write has been under way at any time since this call. */
  watchForWrites(): () => boolean {
    const { version } = this;
    return () => this.running.size > 0 || this.version !== version;
  }

  /**
   * Of writes that overlap, the last to end has its sweep. A request that a checked load makes itself must not wait
   * for the sweep that is waiting for it.
   */
  async sweep(): Promise<void> {
    if (this.sweeping || this.running.size > 0) return;
    const isOverlapped = this.watchForWrites();
    this.isUnswept = false;
    this.sweeping = Promise.all(this.present().map((each) => each.sweep())).then(noop);
    await this.sweeping;
    this.sweeping = undefined;
    this.isUnswept ||= isOverlapped();
  }

  /** Waits for all checks, and makes up for those that writes have silenced. */
  async settle(): Promise<void> {
    const idle = (): Promise<unknown> => Promise.all([this.sweeping, ...this.present().map((each) => each.idle())]);
    await idle();
    // Beside a write no check can be completed. They are started all the same, to count as due.
    if (this.isUnswept && this.running.size > 0) await Promise.all(this.present().map((each) => each.sweep()));
    else if (this.isUnswept) await this.sweep();
    await idle();
  }

  takeProgress(): Promise<Progress[]> {
    return Promise.all(this.present().map((each) => each.takeProgress()));
  }

  /** A check has been silenced, and waits for a sweep. */
  askForSweep(): void {
    this.isUnswept = true;
  }

  addFinding(text: string): void {
    if (this.findings.size < MAX_FINDINGS) this.findings.add(text);
  }

  takeFindings(): string[] {
    const findings = [...this.findings];
    this.findings.clear();
    return findings;
  }

  /** Between tests: a write that one has left open must not silence the checks of the next. */
  forgetWrites(): void {
    this.running.clear();
    void this.noteChange();
  }

  private noteChange(): Promise<unknown> {
    this.version++;
    return Promise.all(this.present().map((each) => each.announce(this.running.size > 0)));
  }

  private present(): Participant[] {
    for (const ref of this.participants) if (!ref.deref()) this.participants.delete(ref);
    return [...this.participants].flatMap((ref) => ref.deref() ?? []);
  }
}

/** One for the process, whichever build and manager. */
export const activity: Activity = processWide('activity', () => new Activity());

/** Runs a write that is not a request's, so that no check takes its time between database and cache for a mistake. */
export function asWrite<T>(write: () => Promise<T>): Promise<T> {
  if (!activity.isWatched) return write();
  const end = activity.beginWrite();
  return write().finally(() => void end());
}
