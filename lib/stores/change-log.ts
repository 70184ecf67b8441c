import { monotonicNow } from '../support/clock.js';
import type { Ticket } from './contract.js';
import { ChangedNames, type History } from './history.js';
import { Timeline } from './timeline.js';

/** The bounded history of one cache's evictions and puts, against which tickets are checked. */
export class ChangeLog {
  ticket: Ticket = { epoch: '', position: 0 };
  private readonly keys: ChangedNames;
  private readonly tags: ChangedNames;
  readonly timeline = new Timeline<Ticket>();
  private clearedAt = 0;

  constructor(history: History) {
    this.keys = new ChangedNames(history);
    this.tags = new ChangedNames(history);
  }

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
