import { openManagers } from '../cache/open-managers.js';

/** Empties every cache of every open manager, with its statistics and queued writes. No load in flight is stored. */
export async function resetCaches(): Promise<void> {
  await Promise.all(openManagers().map((manager) => manager.reset()));
}
