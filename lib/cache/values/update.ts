import { readName } from '../../keys/key.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import { after } from '../../support/clock.js';
import { KeepfreshError } from '../../support/errors.js';
import { type Deferred, deferred } from '../../support/maybe.js';
import { refuse, type Result } from '../../support/result.js';
import { withDependencies } from '../../tracking/prover.js';
import { dependenciesOf } from '../../tracking/source.js';
import type { Core } from '../core/core.js';
import { LoaderRun } from '../core/loader-run.js';
import { DEFAULT_WAIT_MS, makeEntry } from '../options/lifetime.js';
import { ChangeSet } from '../writes/change-set.js';
import { isFresh, lookUp } from './lookup.js';
import { type StoredValue, unpack, VALUE, valueEntry, type ValuePolicy } from './values.js';

const MAX_ATTEMPTS = 1000;
/** How long a transaction's `putIfAbsent` keeps others off its key, should the transaction never end. */
const CLAIM_MS = 60_000;
const CLAIM: StoredValue = { shape: 'reference', data: undefined, put: false, isClaim: true };

type Made = Result<{ entry: Entry }>;

/** A key as one attempt has found it. */
interface Seen {
  readonly ticket: Ticket | undefined;
  /** What stands in the store, fresh or not. */
  readonly stored: Entry | undefined;
  /** The value for this caller, who may have put it in a transaction. */
  readonly value: unknown;
  /** The entry that has that value. */
  readonly entry: Entry | undefined;
}

/** Atomic read-and-write of one key: in turn within the process, by compare-and-set between processes. */
export class Updater {
  private readonly turns = new Map<string, { readonly work: LoaderRun; readonly done: Deferred<void> }>();

  constructor(private readonly core: Core) {}

  update(key: string, change: (current: unknown) => unknown, policy: ValuePolicy): Promise<unknown> {
    const source = 'cache.update()';
    return this.inTurn(key, policy, source, async (seen) => {
      const value = await change(seen.value);
      const made = this.entryFor(seen, value, withTagsOf(seen.entry, policy));
      const { applied } = await this.core.write(draftFor(key, seen, withDependenciesOf(seen.entry, made)), source);
      return applied ? { value } : undefined;
    });
  }

  putIfAbsent(key: string, value: unknown, policy: ValuePolicy): Promise<boolean> {
    const { core } = this;
    const source = 'cache.putIfAbsent()';
    return this.inTurn(key, policy, source, async (seen) => {
      const claims = core.shared.transactions.current()?.on(core).claims;
      const isClaimed =
        (seen.stored?.value as StoredValue | undefined)?.isClaim && seen.stored!.id !== claims?.get(key)?.id;
      if (seen.value !== undefined || isClaimed) return { value: false };
      const changes = draftFor(key, seen, this.entryFor(seen, value, policy));
      if (claims && changes.puts.size > 0) {
        // The put is held, so the key is reserved now, or two transactions could both be told that they have it.
        const parts = { value: CLAIM, size: 48, tags: [], since: 0, ttl: 0, grace: CLAIM_MS, tti: 0 };
        const claim = makeEntry({ ...parts, storedAt: core.clock.now() });
        const reservation = new ChangeSet(seen.ticket).put(key, VALUE, { ok: true, entry: claim });
        reservation.expect = changes.expect;
        if (!(await core.commit(reservation, source)).applied) return undefined;
        claims.set(key, { id: claim.id, ticket: await core.ticket(true) });
      }
      const { applied, stored } = await core.write(changes, source);
      return applied ? { value: stored > 0 } : undefined;
    });
  }

  /** `attempt` gives nothing if another write has come between, and then runs again. */
  private async inTurn<T>(
    key: string,
    policy: ValuePolicy,
    source: string,
    attempt: (seen: Seen) => Promise<{ value: T } | undefined>,
  ): Promise<T> {
    const { core, turns } = this;
    const earlier = turns.get(key);
    const turn = { work: new LoaderRun(), done: deferred() };
    turns.set(key, turn);
    try {
      return await turn.work.run(async () => {
        // Turns only save attempts, so one that hangs, or waits for this one, is passed.
        if (earlier && !earlier.work.needsCaller())
          await earlier.work.awaited(within(core, earlier.done.promise, policy));
        for (let count = 0; count < MAX_ATTEMPTS; count++) {
          const outcome = await attempt(await this.look(key, policy));
          if (outcome) return outcome.value;
        }
        throw new KeepfreshError(
          'KEEPFRESH_LIMIT',
          `${source} on cache "${core.name}" met another write ${MAX_ATTEMPTS} times. Does its function write the same key?`,
        );
      });
    } finally {
      if (turns.get(key) === turn) turns.delete(key);
      turn.done.resolve();
    }
  }

  private async look(key: string, policy: ValuePolicy): Promise<Seen> {
    const { core } = this;
    const writes = core.shared.transactions.current()?.on(core);
    // A held put is checked against this ticket when its transaction ends.
    if (writes) await writes.ticket();
    const ticket = await core.ticket(true);
    const stored = ticket && (await core.getUnchecked(key, VALUE, core.clock.now(), true));
    const lookup = ticket && stored && (await lookUp(core, ticket, key, policy));
    const found = isFresh(lookup) ? lookup : undefined;
    const held = writes?.changes.puts.get(key)?.entry;
    const value = held ? unpack(core, held.value as StoredValue) : found?.value;
    return { ticket, stored, value, entry: held ?? found?.entry };
  }

  private entryFor({ ticket }: Seen, value: unknown, policy: ValuePolicy): Made {
    return ticket ? valueEntry(this.core, value, policy, undefined) : refuse(this.core.whyUnavailable);
  }
}

function draftFor(key: string, { ticket, stored }: Seen, made: Made): ChangeSet {
  const changes = new ChangeSet(ticket).put(key, VALUE, made);
  if (ticket) changes.expect = { key, id: stored?.id };
  return changes;
}

/** A changed value stays in the groups that the former one was in, unless the call names others. */
function withTagsOf(former: Entry | undefined, policy: ValuePolicy): ValuePolicy {
  if (!former || policy.tags?.length !== 0) return policy;
  return { ...policy, tags: former.tags.filter((tag) => readName(tag).kind !== 'dependency') };
}

/** A changed value is made from the former one, so it has the same dependencies, and expires no later. */
function withDependenciesOf(former: Entry | undefined, made: Made): Made {
  const dependencies = former && dependenciesOf(former);
  if (!made.ok || !dependencies || dependencies.names.length + dependencies.values.length === 0) return made;
  return withDependencies(made.entry, dependencies, undefined, former.freshUntil - made.entry.storedAt);
}

function within({ clock }: Core, done: Promise<void>, { life }: ValuePolicy): Promise<void> {
  const timeout = deferred();
  const cancel = after(clock, life.waitTimeout || DEFAULT_WAIT_MS, timeout.resolve, true);
  return Promise.race([done, timeout.promise]).finally(cancel);
}
