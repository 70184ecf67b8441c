import type { Change, Committed, Entry, Put, Ticket } from '../contract.js';
import { sleepUntil } from './acknowledgements.js';
import { type Batch, MAX_BYTES, MAX_NAMES } from './connection/batch.js';
import { encodeData, encodeMeta } from './format.js';
import type { Session } from './session.js';
import type { Tier } from './tier.js';
import { WriteSender } from './write-sender.js';

/** A put with its data. */
interface Packed extends Put {
  readonly data: Buffer;
}

/** As much of a change as one call takes. */
interface Part extends Pick<Change, 'clear' | 'expect'> {
  readonly keys: string[];
  readonly tags: string[];
  readonly puts: Packed[];
}

export const bare = ({ epoch, position }: Ticket): Ticket => ({ epoch, position });

export function describeEntry(batch: Batch, key: string, variant: string, entry: Entry, data: Buffer): object {
  return { ...batch.variant(key, variant), meta: encodeMeta(entry, batch.tags(entry.tags)), data: batch.attach(data) };
}

/** Gets changes to Redis, and holds each until the holders of read leases have seen it. */
export class Commits {
  readonly sender: WriteSender;
  private awaitingTickets = 0;

  constructor(
    private readonly session: Session,
    private readonly tier: Tier,
    deadline: number,
  ) {
    this.sender = new WriteSender(session.link, deadline);
  }

  async commit(change: Change, now: number): Promise<Committed> {
    const parts = split(change);
    // A client may send a command long after its caller gave up. With a ticket, such a put cannot undo a later write.
    const inOrder =
      !change.ticket && (change.puts.length > 0 || change.expect !== undefined || this.awaitingTickets > 0);
    const ticket = inOrder ? await this.ticketInTurn() : change.ticket;
    try {
      const outcomes = await Promise.all(parts.map((part) => this.send(part, ticket, inOrder, now)));
      const sum = (name: 'removed' | 'stored'): number => outcomes.reduce((total, outcome) => total + outcome[name], 0);
      return { applied: outcomes[0]!.applied, removed: sum('removed'), stored: sum('stored') };
    } catch (error) {
      // If Redis is down for them too, holders serve until their leases expire, and then nothing.
      await sleepUntil(this.sender.failingSince + this.session.acknowledgements.longest);
      throw error;
    }
  }

  private async send(whole: Part, ticket: Ticket | undefined, inOrder: boolean, now: number): Promise<Committed> {
    const { link, acknowledgements } = this.session;
    const { outcome, seen } = await this.sender.send((isRetry, isWanted) => {
      const mayPut = ticket !== undefined && !isRetry;
      const { keys, tags, puts, clear, expect } = mayPut ? whole : asEviction(whole);
      const build = (batch: Batch): object | undefined =>
        isWanted()
          ? {
              op: 'commit',
              keys: keys.map((key) => batch.key(key)),
              tags: batch.tags(tags),
              puts: puts.map(({ key, variant, entry, early, data }) => ({
                ...describeEntry(batch, key, variant, entry, data),
                early,
              })),
              expect: expect && { ...batch.variant(expect.key, expect.variant ?? ''), id: expect.id?.toString() },
              ticket: ticket && bare(ticket),
              inOrder,
              clear,
              now,
            }
          : undefined;
      return link.write(build, (got: Committed) => ({
        outcome: got,
        seen: got.applied && acknowledgements.of(this.tier.ticket),
      }));
    });
    await seen;
    return outcome;
  }

  /** Evictions called after a put wait with it, so that the two reach Redis in the order of their calls. */
  private async ticketInTurn(): Promise<Ticket | undefined> {
    this.awaitingTickets++;
    try {
      await this.session.link.sync();
      return this.tier.ticket;
    } catch {
      return undefined;
    } finally {
      this.awaitingTickets--;
    }
  }
}

/** What is right however often and however late it arrives. */
function asEviction({ keys, tags, puts, clear }: Part): Part {
  return { keys: [...keys, ...puts.map(({ key }) => key)], tags, clear, puts: [] };
}

/** Puts go first, before the rest of a large change can push their ticket out of the log. */
function split({ keys, tags, puts, clear, expect }: Change): Part[] {
  const parts: Part[] = [{ keys: [], tags: [], puts: [], clear, expect }];
  let [names, bytes] = [0, 0];
  const partFor = (moreNames: number, moreBytes: number): Part => {
    if (names > 0 && (names + moreNames > MAX_NAMES || bytes + moreBytes > MAX_BYTES)) {
      parts.push({ keys: [], tags: [], puts: [], clear: false });
      [names, bytes] = [0, 0];
    }
    names += moreNames;
    bytes += moreBytes;
    return parts.at(-1)!;
  };
  for (const put of puts) {
    const data = encodeData(put.entry);
    partFor(1 + put.entry.tags.length, data.length).puts.push({ ...put, data });
  }
  for (const key of keys) partFor(1, key.length).keys.push(key);
  for (const tag of tags) partFor(1, tag.length).tags.push(tag);
  return parts;
}
