import { KeepfreshError } from '../support/errors.js';
import { noop } from '../support/maybe.js';
import type { Core } from './core.js';
import { Draft } from './draft.js';
import { lookUp, onlyFresh } from './lookup.js';
import { type StoredValue, unpack, VALUE, valueEntry, type ValuePolicy } from './values.js';

/** Returned by a change that wants the entry left as it is. */
export const KEEP: unique symbol = Symbol('keep');

const MAX_ATTEMPTS = 1000;

export interface Updated {
  readonly value: unknown;
  readonly stored: boolean;
}

/** Atomic read-and-write of one key: in turn within the process, by compare-and-set between processes. */
export class Updater {
  private readonly turns = new Map<string, Promise<void>>();

  constructor(private readonly core: Core) {}

  update(key: string, change: (current: unknown) => unknown, policy: ValuePolicy, source: string): Promise<Updated> {
    const updated = (this.turns.get(key) ?? Promise.resolve()).then(() => this.retry(key, change, policy, source));
    const turn = updated.then(noop, noop).then(() => {
      if (this.turns.get(key) === turn) this.turns.delete(key);
    });
    this.turns.set(key, turn);
    return updated;
  }

  private async retry(
    key: string,
    change: (current: unknown) => unknown,
    policy: ValuePolicy,
    source: string,
  ): Promise<Updated> {
    const { core } = this;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const ticket = await core.ticket(true);
      const before = ticket && (await core.get(key, VALUE, core.clock.now(), true));
      const found = ticket && before && onlyFresh(await lookUp(core, ticket, key, policy));
      const held = core.shared.transactions.current()?.heldPut(core, key);
      const value = await change(held ? unpack(core, held.value as StoredValue) : found?.value);
      if (value === KEEP) return { value, stored: false };

      // The changed value stays in the groups that the old one was in.
      const inherited = policy.tags?.length === 0 ? (held ?? found?.entry)?.tags : undefined;
      const entry = ticket
        ? valueEntry(core, value, inherited ? { ...policy, tags: inherited } : policy, undefined)
        : 'store-error';
      const draft = new Draft(ticket).put(key, VALUE, entry);
      if (ticket) draft.expect = { key, id: before?.id };
      const { applied, stored } = await core.write(draft, source);
      if (applied) return { value, stored: stored > 0 };
    }
    throw new KeepfreshError(
      'KEEPFRESH_LIMIT',
      `${source} on cache "${core.name}" met another write ${MAX_ATTEMPTS} times. Does its function write the same key?`,
    );
  }
}
