// Ways for a test to control the order of things without sleeping.
import { setImmediate } from 'node:timers/promises';
import { afterTest } from './clean-up.js';

/** A place where code stops until the test lets it go on. */
export function gate() {
  let reach, open;
  const reached = new Promise((resolve) => (reach = resolve));
  const opened = new Promise((resolve) => (open = resolve));
  afterTest(open);
  const pass = () => {
    reach();
    return opened;
  };
  return { reached, open, pass };
}

/** Lets the event loop turn until the condition holds. */
export async function until(condition) {
  const deadline = performance.now() + Number(process.env.UNTIL_MS ?? 15_000);
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`never came true: ${condition}`);
    await setImmediate();
  }
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** The error that a promise rejects with. */
export function rejection(promise) {
  return Promise.resolve(promise).then(
    () => Promise.reject(new Error('expected a rejection')),
    (error) => error,
  );
}

/** A source of data that counts its reads, and can hold one between reading a value and returning it. */
export function source(value = 'v1') {
  const holds = [];
  const self = {
    value,
    reads: 0,
    async read() {
      self.reads++;
      const seen = self.value;
      await holds.shift()?.pass();
      if (seen instanceof Error) throw seen;
      return seen;
    },
    holdNextRead() {
      holds.push(gate());
      return holds.at(-1);
    },
  };
  return self;
}
