import { openManagers } from '../cache/open-managers.js';

/**
 * Clears every cache of every open manager, with its statistics and queued writes. Loads in progress are not stored.
 *
 * @example
 * import { beforeEach } from 'node:test';
 *
 * beforeEach(resetCaches);
 */
export async function resetCaches(): Promise<void> {
  await Promise.all(openManagers().map((manager) => manager.reset()));
}
