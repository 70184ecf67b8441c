import type { Clock } from '../support/clock.js';
import { type Duration, parseDuration } from '../support/duration.js';
import { badOption } from '../support/options.js';

export interface ManualClock extends Required<Clock> {
  /** Moves time on, and runs the timers that fall due, each at its own time. */
  advance(by: Duration): void;
}

/**
 * Creates a clock that moves only when you advance it. By default it starts at the present time.
 *
 * @example
 * const clock = manualClock();
 * const cache = createCache({ clock, ttl: '1m' });
 * await cache.put('key', 1);
 * clock.advance('1m'); // the entry has now expired
 */
export function manualClock(start: number | Date = Date.now()): ManualClock {
  let now = Number(start);
  if (!Number.isFinite(now)) throw badOption('the start of manualClock()', start, 'a Date or milliseconds since 1970');
  const timers = new Set<{ due: number; task: () => void }>();
  return {
    now: () => now,
    after(ms, task) {
      const timer = { due: now + Math.max(0, ms), task };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    advance(by) {
      const end = now + (by === 0 ? 0 : parseDuration(by, 'the argument of advance()'));
      if (end === Infinity) throw badOption('the argument of advance()', by, 'a finite duration');
      for (;;) {
        const [next] = [...timers].filter(({ due }) => due <= end).sort((a, b) => a.due - b.due);
        if (!next) break;
        timers.delete(next);
        now = next.due;
        next.task();
      }
      now = end;
    },
  };
}
