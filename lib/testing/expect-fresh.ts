import { AssertionError } from 'node:assert';
import { activity } from '../verify/activity.js';

/** Waits for the checks of all open managers, and throws if any has found a wrong entry since the last call. */
export async function expectFresh(): Promise<void> {
  await activity.settle();
  const findings = activity.takeFindings();
  if (findings.length > 0)
    throw new AssertionError({ message: findings.map((text) => `KEEPFRESH_MISMATCH: ${text}`).join('\n') });
}
