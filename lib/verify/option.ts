import { badOption } from '../support/options.js';

/** The share of hits that is checked, where 0 is none, or `'all'`. */
export type Verify = number | 'all';

const WANTED = 'a share of hits from 0 to 1, such as 0.01, or "all"';

export function parseVerify(value: unknown, place: string): Verify {
  if (value === false) return 0;
  if (value === 'all' || (typeof value === 'number' && value >= 0 && value <= 1)) return value;
  throw badOption(place, value, WANTED);
}

export function verifyFromEnvironment(): Verify {
  const text = process.env.KEEPFRESH_VERIFY?.trim() ?? '';
  const value = text === 'false' ? 0 : Number(text);
  return parseVerify(Number.isNaN(value) ? text : value, 'the environment variable KEEPFRESH_VERIFY');
}

export function isSampled(verify: Verify): boolean {
  return verify === 'all' || (verify > 0 && Math.random() < verify);
}
