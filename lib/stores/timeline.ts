interface Span<Position> {
  /** The position before its first change. */
  readonly before: Position;
  readonly from: number;
  /** No change in it came later than this. */
  readonly until: number;
}

const MIN_SPANS = 32;
/** A span is at most this share of its age long, so that a few hundred cover any length of time. */
const PRECISION = 0.25;

/** When a history moved on, by the monotonic clock. It may take a change for later than it was, never for earlier. */
export class Timeline<Position> {
  private spans: Span<Position>[] = [];
  private limit = MIN_SPANS;

  /** A change led on from `before`, at this moment or earlier. */
  note(before: Position, moment: number): void {
    const until = Math.max(moment, this.spans.at(-1)?.until ?? moment);
    if (this.spans.push({ before, from: until, until }) > this.limit) this.coarsen(until);
  }

  /** The position before all changes that may have come at or after `moment`. Absent if there are none. */
  before(moment: number): Position | undefined {
    const { spans } = this;
    let index = spans.length;
    while (index > 0 && spans[index - 1]!.until >= moment) index--;
    return spans[index]?.before;
  }

  private coarsen(now: number): void {
    const merged: Span<Position>[] = [];
    for (const span of this.spans) {
      const last = merged.at(-1);
      if (last && span.until - last.from <= (now - span.until) * PRECISION)
        merged[merged.length - 1] = { ...last, until: span.until };
      else merged.push(span);
    }
    this.spans = merged;
    this.limit = merged.length + MIN_SPANS;
  }
}
