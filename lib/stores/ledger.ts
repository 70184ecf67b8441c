import { monotonicNow } from '../support/clock.js';
import type { Ticket } from './contract.js';
import { Timeline } from './timeline.js';

const GENERATION_BYTES = 256 * 1024;
const BYTES_PER_NAME = 56;

/** The position at which each name last changed. Old names are forgotten, and then count as just changed. */
class Marks {
  latest = 0;
  private forgotten = 0;
  private older = new Map<string, number>();
  private olderUpTo = 0;
  private newer = new Map<string, number>();
  private bytes = 0;

  add(name: string, position: number): void {
    if (this.bytes > GENERATION_BYTES) {
      this.forgotten = this.olderUpTo;
      this.older = this.newer;
      this.olderUpTo = this.latest;
      this.newer = new Map();
      this.bytes = 0;
    }
    const known = this.newer.size;
    if (this.newer.set(name, position).size > known) this.bytes += BYTES_PER_NAME + name.length;
    this.latest = position;
  }

  changed(name: string, since: number): boolean {
    return this.latest > since && (this.newer.get(name) ?? this.older.get(name) ?? this.forgotten) > since;
  }
}

/** The bounded history of one cache's evictions and puts, against which tickets are checked. */
export class Ledger {
  ticket: Ticket = { epoch: '', position: 0 };
  private readonly keys = new Marks();
  private readonly tags = new Marks();
  readonly timeline = new Timeline<Ticket>();
  private clearedAt = 0;

  record(keys: readonly string[], tags: readonly string[], clear: boolean): number {
    const position = this.ticket.position + 1;
    this.timeline.note(this.ticket, monotonicNow());
    this.ticket = { epoch: '', position };
    for (const key of keys) this.keys.add(key, position);
    for (const tag of tags) this.tags.add(tag, position);
    if (clear) this.clearedAt = position;
    return position;
  }

  keyChanged(key: string, since: number): boolean {
    return this.clearedAt > since || this.keys.changed(key, since);
  }

  /** Without `tags`: whether any tag was evicted. */
  tagsChanged(tags: readonly string[] | undefined, since: number): boolean {
    return this.tags.latest > since && (tags?.some((tag) => this.tags.changed(tag, since)) ?? true);
  }
}
