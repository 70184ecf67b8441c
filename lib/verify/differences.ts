import { isDeepStrictEqual } from 'node:util';
import { kindOf } from '../support/kinds.js';
import type { LoadResult } from './subject.js';

export interface Difference {
  /** For people. It holds no value. */
  readonly at: string;
  /** The same for all elements of a list. A place that starts with another lies inside that one. */
  readonly place: string;
  readonly before: unknown;
  readonly after: unknown;
}

const MAX_DIFFERENCES = 200;
/** A property with another name may be a value, as in a map by e-mail address or token. */
const SHOWN_NAME = /^(?=.{1,32}$)[a-z_$][a-z_$-]*\d{0,2}[a-z_$-]*$/i;

/** The first difference in each place. Responses with different statuses have only that one. */
export function differencesOf(before: LoadResult, after: LoadResult): Difference[] {
  if (before.status !== after.status)
    return [{ at: 'status', place: 'status ', before: before.status, after: after.status }];
  if (before.hasOnlyStatus || after.hasOnlyStatus) return [];
  const comparison = new Comparison();
  if (!haveSameBody(before, after)) comparison.compareContents(before, after);
  for (const name of new Set([...(before.headers?.keys() ?? []), ...(after.headers?.keys() ?? [])])) {
    comparison.compare(before.headers?.get(name), after.headers?.get(name), name, `header ${name} `);
  }
  return [...comparison.found.values()];
}

export function liesIn({ place }: Difference, places: Iterable<string>): boolean {
  for (const outer of places) if (place.startsWith(outer)) return true;
  return false;
}

class Comparison {
  readonly found = new Map<string, Difference>();
  /** The objects that have been compared, with their counterparts, so that a cycle ends. */
  private readonly seen = new Map<object, object>();

  compareContents(before: LoadResult, after: LoadResult): void {
    const [one, other] = [before.value(), after.value()];
    if (one !== undefined || other !== undefined) return this.compare(one, other, '$', '$ ');
    const [lines, otherLines] = [linesOf(before), linesOf(after)];
    for (let index = 0; index < Math.max(lines.length, otherLines.length); index++) {
      this.compare(lines[index], otherLines[index], 'body', `line ${index} `);
    }
  }

  compare(before: unknown, after: unknown, at: string, place: string): void {
    if (Object.is(before, after) || this.found.size >= MAX_DIFFERENCES) return;
    const kind = isObject(before) && isObject(after) && kindOf(before) === kindOf(after) ? kindOf(before) : undefined;
    if (kind !== 'Object' && kind !== 'Array' && kind !== 'instance') {
      if (!isDeepStrictEqual(before, after) && !this.found.has(place))
        this.found.set(place, { at, place, before, after });
      return;
    }
    const [one, other] = [before, after] as [Record<string, unknown>, Record<string, unknown>];
    if (this.seen.get(one) === other) return;
    this.seen.set(one, other);
    for (const name of new Set([...Object.keys(one), ...Object.keys(other)])) {
      const isShown = kind !== 'Array' && SHOWN_NAME.test(name);
      const step = isShown ? `.${name}` : `[${kind === 'Array' ? name : '*'}]`;
      this.compare(one[name], other[name], at + step, `${place}${isShown ? name : '*'} `);
    }
  }
}

function haveSameBody({ body: one }: LoadResult, { body: other }: LoadResult): boolean {
  return Buffer.isBuffer(one) && Buffer.isBuffer(other) ? one.equals(other) : one !== undefined && one === other;
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

function linesOf({ body = '' }: LoadResult): string[] {
  return Buffer.from(body).toString('latin1').split('\n');
}
