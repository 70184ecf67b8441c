import { AsyncResource } from 'node:async_hooks';
import type { Store } from '../stores/contract.js';
import { type Clock, monotonicNow } from '../support/clock.js';
import { causedBy, KeepfreshError } from '../support/errors.js';
import { placeOf } from '../support/place.js';
import { activity, type Participant } from './activity.js';
import { Findings, type Listeners } from './findings.js';
import { type Check, judge, type Verdict } from './judge.js';
import { isSampled, type Verify } from './option.js';
import { pause } from './pause.js';
import { Semaphore } from './semaphore.js';
import { SharedWrites } from './shared-writes.js';
import type { Caller, LoadResult, Subject } from './subject.js';
import type { Age } from './timestamps.js';
import type { Obstacle, Progress } from './unchecked.js';

/** What a verifier needs of its manager. */
export interface VerifierHost extends Listeners {
  readonly clock: Clock;
  /** Makes the requests that may write known to `activity`, from now on. */
  watchRequests(): void;
  report(error: KeepfreshError): void;
}

/** An entry that this process has loaded. */
interface Loaded {
  readonly subject: Subject;
  readonly origin: Caller;
  readonly verify: Verify;
  /** By the monotonic clock. */
  readonly moment: number;
  /** How many requests had written when it was last known to be right. */
  rightAfter: number;
}

/** `'moot'` if there was nothing to compare: the entry has gone, or its request no longer gets it. */
type Outcome = 'completed' | 'moot' | Obstacle;

/** A hit is checked for the request or call that got it, and a sweep for the one that loaded the entry. */
interface DueCheck extends Check {
  readonly isOfHit: boolean;
  readonly verify: Verify;
}

const MAX_REMEMBERED = 1000;
const MAX_LOADS = 4;
/** For a write that nobody has announced, such as a job's, to get from its commit to its eviction. */
const GRACE_MS = 25;

/** Checks belong to no caller's transaction or tracked load. */
const background = new AsyncResource('keepfresh.verify');

/** Checks the entries of one manager, by loading them again. */
export class Verifier implements Participant {
  readonly findings: Findings;
  sweeps = false;
  /** Oldest first. */
  private readonly loaded = new Map<string, Loaded>();
  /** The checks of hits under `'all'` that have not finished. A sweep makes up for those that its write has overlapped. */
  private readonly unfinished = new Set<DueCheck>();
  private completed = 0;
  private readonly unchecked = new Map<string, Progress['unchecked'][number]>();
  private readonly running = new Set<Promise<unknown>>();
  /** The ids of wrong entries on their way out, which other checks must not report again. */
  private readonly evicting = new Set<number>();
  private readonly loads = new Semaphore(MAX_LOADS);
  private readonly sharedWrites = new Map<Store, SharedWrites>();
  private leave: (() => void) | undefined;
  private isClosed = false;

  constructor(private readonly host: VerifierHost) {
    this.findings = new Findings(host);
  }

  /** Wherever `verify` is set, and as early as can be: a check must know of the writes that began before it. */
  prepare(verify: Verify, store: Store): void {
    if (verify === 0 || this.isClosed) return;
    if (!this.leave) {
      this.leave = activity.join(this);
      this.host.watchRequests();
    }
    if (store.serializes && !this.sharedWrites.has(store))
      this.sharedWrites.set(store, new SharedWrites(store, this.host.clock));
    if (verify !== 'all' || this.sweeps) return;
    this.sweeps = true;
    if (process.env.NODE_ENV !== 'production') return;
    const message =
      "verify is 'all' under NODE_ENV=production, so each hit is loaded again and each write waits for up to " +
      `${MAX_REMEMBERED} loads. Give a share, such as 0.01.`;
    this.host.report(new KeepfreshError('KEEPFRESH_VERIFY_IN_PRODUCTION', message));
  }

  noteLoad(subject: Subject, origin: Caller, verify: Verify): void {
    const { loaded } = this;
    const place = placeOfSubject(subject);
    loaded.delete(place);
    loaded.set(place, { subject, origin, verify, moment: monotonicNow(), rightAfter: activity.requests.count });
    if (loaded.size > MAX_REMEMBERED) loaded.delete(loaded.keys().next().value!);
  }

  /** Whether a hit is to be checked. */
  wants(verify: Verify): boolean {
    return isSampled(verify) && !this.isClosed && (verify === 'all' || this.running.size < MAX_LOADS);
  }

  /**
   * At a share the check runs in the background. Under `'all'` the hit must wait for the promise, which never rejects:
   * whatever its client does next, such as a write or a clean-up of the database, could hide a wrong entry.
   */
  checkHit(subject: Subject, caller: Caller, verify: Verify): Promise<unknown> | undefined {
    const check = { subject, caller, origin: this.loadOf(subject)?.origin, isOfHit: true, verify };
    if (verify === 'all' && this.unfinished.size < MAX_REMEMBERED) this.unfinished.add(check);
    const running = this.start(check, verify === 'all');
    return verify === 'all' ? running : undefined;
  }

  async sweep(): Promise<void> {
    const hits = [...this.unfinished];
    const entries = [...this.loaded.values()].filter(({ verify }) => verify === 'all');
    await Promise.all(
      entries.map(({ subject, origin, verify }) =>
        this.start({ subject, caller: origin, origin, isOfHit: false, verify }),
      ),
    );
    await Promise.all(hits.map((check) => this.start(check)));
  }

  async takeProgress(): Promise<Progress> {
    const { completed } = this;
    const due = completed > 0 ? [] : [...this.unchecked.values()];
    this.forgetProgress();
    // A write that has evicted the entry has left nothing to check.
    const stands = await Promise.all(due.map(async ({ subject, obstacle }) => obstacle !== 'write' || subject.read()));
    return { completed, unchecked: due.filter((_, index) => stands[index]) };
  }

  announce(isWriting: boolean): Promise<unknown> {
    return Promise.all(Array.from(this.sharedWrites.values(), (shared) => shared.announce(isWriting)));
  }

  async idle(): Promise<void> {
    await Promise.all(this.running);
    // Their loads may have met cached values, whose hits are checked too.
    await Promise.all(this.running);
  }

  reset(): void {
    this.loaded.clear();
    this.unfinished.clear();
    this.forgetProgress();
    activity.forgetWrites();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.leave?.();
    this.loaded.clear();
    this.unfinished.clear();
    await Promise.all(Array.from(this.sharedWrites.values(), (shared) => shared.close()));
  }

  private start(check: DueCheck, isAwaited = false): Promise<unknown> {
    const run = async (): Promise<void> => {
      const outcome = await this.run(check, isAwaited);
      this.noteProgress(check, outcome);
      if (outcome !== 'write') this.unfinished.delete(check);
      else if (this.unfinished.has(check)) activity.askForSweep();
    };
    const failed = (error: unknown): void =>
      this.host.report(causedBy('KEEPFRESH_INTERNAL_ERROR', `a check of ${check.subject.name} failed`, error));
    const running = background
      .runInAsyncScope(run)
      .catch(failed)
      .finally(() => this.running.delete(running));
    this.running.add(running);
    return running;
  }

  private noteProgress({ subject, verify }: DueCheck, outcome: Outcome): void {
    const place = placeOf(placeOfSubject(subject), String(subject.entryId));
    if (outcome === 'completed') this.completed++;
    else if (outcome === 'moot') {
      if (this.unchecked.get(place)?.obstacle === 'write') this.unchecked.delete(place);
    }
    // A smaller share promises no check, and would fail tests at random.
    else if ((verify === 'all' || verify === 1) && this.unchecked.size < MAX_REMEMBERED)
      this.unchecked.set(place, { subject, obstacle: outcome });
  }

  private forgetProgress(): void {
    this.completed = 0;
    this.unchecked.clear();
  }

  private async run(check: DueCheck, isAwaited: boolean): Promise<Outcome> {
    const { subject } = check;
    const hasWritten = activity.watchForWrites();
    const isSilenced = (): boolean => this.isClosed || hasWritten();
    const ignored = this.findings.unstablePlaces(subject);
    if (!ignored) return 'unstable';
    if (isSilenced()) return 'write';
    const elsewhere = await Promise.all(Array.from(this.sharedWrites.values(), (shared) => shared.watch()));
    const loadNow = async (caller: Caller): Promise<LoadResult | undefined> =>
      isSilenced() ? undefined : caller.load();
    // A hit that waits costs what a miss would. It must not queue behind a check whose load is waiting for it.
    const load = isAwaited ? loadNow : (caller: Caller) => this.loads.run(() => loadNow(caller));
    const verdict = await judge(check, { load, ignored, age: this.ageOf(subject) });

    if (verdict && (verdict.wrong || verdict.unstable.length > 0)) {
      await pause(GRACE_MS);
      // In this order: a write that is no longer under way has evicted.
      for (const hasOthersWritten of elsewhere) if (await hasOthersWritten()) return 'write';
      if (verdict.isOfEntry && !(await subject.read())) return 'write';
    }
    if (isSilenced()) return 'write';
    if (verdict) {
      await this.conclude(check, verdict);
      return 'completed';
    }
    if (!(await subject.read())) {
      this.forget(subject);
      return 'moot';
    }
    if (!check.caller.isRepeatable) return 'copy';
    return check.caller.isTurnedAway && !check.isOfHit ? 'moot' : 'load';
  }

  private async conclude(check: Check, verdict: Verdict): Promise<void> {
    const { subject } = check;
    const loaded = this.loadOf(subject);
    const { count, last } = activity.requests;
    const write = loaded?.rightAfter === count - 1 ? last : undefined;
    if (loaded && !verdict.wrong) loaded.rightAfter = count;
    if (verdict.wrong) {
      if (this.evicting.has(subject.entryId)) return;
      this.evicting.add(subject.entryId);
      // First, so that whoever hears of the finding no longer gets the entry.
      await subject.evict();
      this.evicting.delete(subject.entryId);
    }
    this.findings.add(check, verdict, write);
  }

  private ageOf(subject: Subject): () => Age {
    const { clock } = this.host;
    const [started, moment] = [clock.now(), this.loadOf(subject)?.moment];
    const candidates = [started - subject.storedAt, ...(moment === undefined ? [] : [monotonicNow() - moment])];
    return () => ({ candidates, isFrozen: clock.now() === started });
  }

  private loadOf(subject: Subject): Loaded | undefined {
    const loaded = this.loaded.get(placeOfSubject(subject));
    return loaded?.subject.entryId === subject.entryId ? loaded : undefined;
  }

  private forget(subject: Subject): void {
    if (this.loadOf(subject)) this.loaded.delete(placeOfSubject(subject));
  }
}

function placeOfSubject({ cache, key, variant }: Subject): string {
  return placeOf(cache, placeOf(key, variant));
}
