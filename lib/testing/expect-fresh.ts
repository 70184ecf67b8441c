import { AssertionError } from 'node:assert';
import { activity } from '../verify/activity.js';
import { describeUnchecked } from '../verify/unchecked.js';

/**
 * Waits for the `verify` checks of all open managers. It throws if any has found a wrong entry since the last call, or if
 * checks were due and none could be completed.
 *
 * @example
 * import { afterEach } from 'node:test';
 *
 * afterEach(expectFresh);
 */
export async function expectFresh(): Promise<void> {
  await activity.settle();
  const unchecked = describeUnchecked(await activity.takeProgress());
  const findings = activity.takeFindings();
  if (findings.length > 0)
    throw new AssertionError({ message: findings.map((text) => `KEEPFRESH_MISMATCH: ${text}`).join('\n') });
  if (unchecked.length > 0) {
    const summary = 'KEEPFRESH_NOT_VERIFIED: checks were due, and none could be completed.';
    throw new AssertionError({ message: [summary, ...unchecked].join('\n') });
  }
}
