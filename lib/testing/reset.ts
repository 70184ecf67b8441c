import { rollCall } from '../cache/roll-call.js';

/** Empties every cache of every open manager, with its statistics and queued writes. No load in flight is stored. */
export async function resetCaches(): Promise<void> {
  await Promise.all(rollCall().map((manager) => manager.reset()));
}
