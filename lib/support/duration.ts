import { KeepfreshError, show } from './errors.js';

/** Milliseconds, or text with a unit: `'500ms'`, `'5m'`, `'30 days'`. `Infinity` never expires. */
export type Duration = number | string;

const UNITS: ReadonlyMap<string, number> = new Map(
  (
    [
      [1, 'ms msec msecs millisecond milliseconds'],
      [1000, 's sec secs second seconds'],
      [60_000, 'm min mins minute minutes'],
      [3_600_000, 'h hr hrs hour hours'],
      [86_400_000, 'd day days'],
      [604_800_000, 'w week weeks'],
      [31_557_600_000, 'y year years'],
    ] as const
  ).flatMap(([ms, names]) => names.split(' ').map((name) => [name, ms] as const)),
);

export function parseDuration(value: unknown, place: string): number {
  const ms = typeof value === 'string' ? fromText(value) : value;
  if (typeof ms === 'number' && ms > 0) return ms;
  throw new KeepfreshError(
    'KEEPFRESH_BAD_DURATION',
    `${place} is ${show(value)}. Give milliseconds above zero, text with a unit such as "5m", or Infinity.`,
  );
}

function fromText(text: string): number {
  // "1M" could be a month, so one-letter units are not folded to lower case.
  const [, amount, unit = ''] = /^(\d{1,16}(?:\.\d{1,16})?) ?([a-zA-Z]{1,12})$/.exec(text.trim()) ?? [];
  return Number(amount) * (UNITS.get(unit.length > 1 ? unit.toLowerCase() : unit) ?? NaN);
}
