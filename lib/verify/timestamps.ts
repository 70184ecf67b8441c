import { claimsIn } from '../support/jwt.js';
import type { Difference } from './differences.js';

/** How long ago an entry was loaded, in milliseconds. */
export interface Age {
  /** By the manager's clock, and by the real one if this process loaded it. */
  readonly candidates: readonly number[];
  /** The manager's clock has stood still during the check, as a test's does. */
  readonly isFrozen: boolean;
}

interface Moment {
  readonly time: number;
  /** The least by which it can change. */
  readonly step: number;
}

const DATE_TIME = /(?<!\d)(?:(\d{4})-?(\d\d)-?(\d\d)T(\d\d):?(\d\d):?(\d\d)|(\d\d?):(\d\d)(?::(\d\d))?)(\.\d+)?/g;
const EPOCH = /(?<![\d.])[12]\d{9}(\d{3})?(?![\d.])/g;
const OPAQUE = /(?=[\w+/-]{0,19}\d)[\w+/-]{20}/;
/** For the time that loads take. */
const SLACK_MS = 1000;

/**
 * Whether a time in the value has moved on by the entry's age. Two loads in a row do not show that of one in whole
 * seconds, such as a token's `iat`, nor of any on a clock that stands still.
 */
export function movesWithClock({ before, after }: Difference, age: Age): boolean {
  const [earlier, later] = [momentsIn(before), momentsIn(after)];
  return later.some(({ time, step }, index) => {
    const change = time - (earlier[index]?.time ?? Infinity);
    if (step === 1) return age.isFrozen && change > 0 && age.candidates.includes(change);
    return change > 0 && age.candidates.some((ms) => Math.abs(change - ms) <= step + SLACK_MS);
  });
}

/** Whether it could be a signature of the time or a count of seconds, which only a load a second later shows. */
export function mayTickBySecond({ before, after }: Difference, age: Age): boolean {
  if (typeof before === 'string' && typeof after === 'string') return OPAQUE.test(before) && OPAQUE.test(after);
  if (typeof before !== 'number' || typeof after !== 'number') return false;
  return age.candidates.some((ms) => ms >= 500 && Math.abs(Math.abs(after - before) - ms / 1000) <= 1);
}

/** Whether the text holds a JSON Web Token whose time is over. */
export function holdsExpiredToken(text: string, now: number): boolean {
  return claimsIn(text).some(({ exp }) => typeof exp === 'number' && exp * 1000 <= now);
}

/** Whether a credential can have expired. A password cannot, nor can a JSON Web Token whose time is not over. */
export function canHaveExpired(credential: string, now: number): boolean {
  if (/^basic /i.test(credential)) return false;
  return claimsIn(credential).length === 0 || holdsExpiredToken(credential, now);
}

function momentsIn(value: unknown): Moment[] {
  if (value instanceof Date) return [{ time: value.getTime(), step: value.getMilliseconds() === 0 ? 1000 : 1 }];
  const text = typeof value === 'string' || typeof value === 'number' ? String(value) : '';
  return [
    ...claimsIn(text).map(({ iat, exp }) => ({ time: Number(iat ?? exp) * 1000, step: 1000 })),
    ...Array.from(text.matchAll(DATE_TIME), momentOfMatch),
    ...Array.from(text.matchAll(EPOCH), ([digits, ms]) =>
      ms ? { time: Number(digits), step: 1 } : { time: Number(digits) * 1000, step: 1000 },
    ),
  ];
}

/** A time of day without a date counts from midnight. */
function momentOfMatch([, ...groups]: RegExpMatchArray): Moment {
  const [year, month, day, hours, minutes, seconds, bareHours, bareMinutes, bareSeconds, fraction] = groups;
  const midnight = year ? Date.UTC(Number(year), Number(month) - 1, Number(day)) : 0;
  const sinceMidnight =
    (Number(hours ?? bareHours) * 60 + Number(minutes ?? bareMinutes)) * 60 + Number(seconds ?? bareSeconds ?? 0);
  const ms = Math.round(Number(fraction ?? 0) * 1000);
  const coarseStep = (seconds ?? bareSeconds) === undefined ? 60_000 : 1000;
  return { time: midnight + sinceMidnight * 1000 + ms, step: ms > 0 ? 1 : coarseStep };
}
