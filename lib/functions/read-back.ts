/**
 * What a save returns may be only its input, as with TypeORM, so a saved record is cached only after it has been read
 * back. That read is an optimisation and must never harm the write: it starts after the write's eviction, its errors are
 * ignored, it is abandoned after a short time, and only a few run at once. Whatever goes wrong costs one miss.
 */
import { isDeepStrictEqual } from 'node:util';
import { after, systemClock } from '../support/clock.js';
import { deferred, type MaybePromise } from '../support/maybe.js';

const TIMEOUT_MS = 250;
/** Fewer than the ten connections that most pools have by default. */
const MAX_CONCURRENT = 8;

/** Resolves to `undefined` if `read` throws or takes too long. `read` should start no query once `isLate()`. */
export async function tryRead<T>(read: (isLate: () => boolean) => MaybePromise<T>): Promise<T | undefined> {
  const timeout = deferred<undefined>();
  let isLate = false;
  const giveUp = (): void => {
    isLate = true;
    timeout.resolve(undefined);
  };
  const cancel = after(systemClock, TIMEOUT_MS, giveUp, true);
  try {
    return await Promise.race([read(() => isLate), timeout.promise]);
  } catch {
    return undefined;
  } finally {
    cancel();
  }
}

/** Limits the read-backs of one repository. An abandoned one counts until it settles, as it still has its connection. */
export class ReadBacks {
  private running = 0;

  /** Like `tryRead`, but skips the read if too many are running. */
  async run<T>(read: (isLate: () => boolean) => Promise<T>): Promise<T | undefined> {
    if (this.running >= MAX_CONCURRENT) return undefined;
    this.running++;
    return tryRead((isLate) => read(isLate).finally(() => this.running--));
  }
}

/** Runs code that calls a record's getters or `toJSON`. Returns `undefined` if they throw. */
export function tryInspect<T>(inspect: () => T): T | undefined {
  try {
    return inspect();
  } catch {
    return undefined;
  }
}

/**
 * Call it before the save, which may change its inputs. It returns a test of whether a record that was read back shows
 * what was saved. One that does not may come from a lagging replica. A `null` that the save added by itself is ignored.
 */
export function confirmsSaveOf(inputs: readonly unknown[]): (saved: unknown, readBack: unknown) => boolean {
  const nullFields = (input: unknown): string[] =>
    Object.entries(fieldsOf(input)).flatMap(([name, value]) => (value === null ? name : []));
  const cleared = tryInspect(() => new Set(inputs.flatMap(nullFields)));
  const matches = (saved: unknown, row: Record<string, unknown>): boolean =>
    Object.entries(fieldsOf(saved)).every(([name, value]) => {
      const isIgnored = value === undefined || (value === null && cleared?.has(name) === false) || !(name in row);
      return isIgnored || isDeepStrictEqual(value, row[name]);
    });
  return (saved, readBack) => tryInspect(() => matches(saved, fieldsOf(readBack))) ?? false;
}

/** The records of some ORMs show their fields only in their JSON. */
function fieldsOf(record: unknown): Record<string, unknown> {
  const holder = Object(record) as { toJSON?: unknown };
  return Object(typeof holder.toJSON === 'function' ? holder.toJSON() : holder) as Record<string, unknown>;
}
