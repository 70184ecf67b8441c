import { expectFresh } from 'keepfresh/testing';
import { afterTest } from '../support/clean-up.js';

/** Gives a function that waits for all checks, and takes the mismatches of these tests' managers since its last call. */
export function listenForMismatches(...tests) {
  const events = [];
  for (const { manager } of tests) manager.on('mismatch', (event) => events.push(event));
  const take = () =>
    expectFresh()
      .catch(() => undefined)
      .then(() => events.splice(0));
  afterTest(take);
  return Object.assign(take, { events });
}

/** A mismatch in one line. */
export const brief = ({ cause, route, at, write, headers }) =>
  [cause, route, at, write, headers?.join()].filter(Boolean).join(' | ');
