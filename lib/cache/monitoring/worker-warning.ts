import cluster from 'node:cluster';
import { KeepfreshError } from '../../support/errors.js';
import type { Events } from './events.js';

const WARNED = Symbol.for('keepfresh.warned-of-workers');

/** Once for the process: a write in one worker evicts nothing from the memory of the others. */
export function warnIfWorker(cacheName: string, events: Events): void {
  const runner = runnerOfWorkers();
  if (!runner || WARNED in globalThis) return;
  Object.defineProperty(globalThis, WARNED, { value: true });
  const message =
    `cache "${cacheName}" is in the memory of one ${runner} worker, so the guarantee holds only in this process: the ` +
    'others keep serving outdated entries. With more than one worker, use Redis: redisStore() from keepfresh/redis.';
  events.report(new KeepfreshError('KEEPFRESH_LOCAL_STORE', message));
}

/** What runs this process beside other copies of it, if anything does. */
function runnerOfWorkers(): string | undefined {
  const { pm_id: id, exec_mode: mode, instances, NODE_APP_INSTANCE: index = '0' } = process.env;
  const isFork = mode === 'fork_mode';
  // PM2's cluster mode uses node:cluster too. In fork mode, a worker is one that the application forked itself.
  if (cluster.isWorker && (id === undefined || isFork)) return 'node:cluster';
  if (id === undefined) return undefined;
  // `pm2 scale` leaves `instances` as it was, but numbers the new processes.
  const isAlone = index === '0' && (instances === undefined ? isFork : instances === '1');
  return isAlone ? undefined : 'PM2';
}
