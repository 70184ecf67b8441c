import cluster from 'node:cluster';
import { KeepfreshError } from '../../support/errors.js';
import type { Events } from './events.js';

const WARNED = Symbol.for('keepfresh.warned-of-workers');

/** Once for the process: a write in one worker evicts nothing from the memory of the others. */
export function warnIfWorker(cacheName: string, events: Events): void {
  const runner = process.env.pm_id === undefined ? cluster.isWorker && 'node:cluster' : 'PM2';
  if (!runner || WARNED in globalThis) return;
  Object.defineProperty(globalThis, WARNED, { value: true });
  const message =
    `cache "${cacheName}" is in the memory of one ${runner} worker, so the promise holds only in this process: the ` +
    'others go on serving what it evicts. With more than one worker, use Redis: redisStore() from keepfresh/redis.';
  events.report(new KeepfreshError('KEEPFRESH_LOCAL_STORE', message));
}
