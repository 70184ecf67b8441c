import { setTimeout as sleep } from 'node:timers/promises';
import { startRedis } from '../../scripts/processes.js';
import { until } from '../support/order.js';
import { homeOf, moveSlot } from '../support/redis.js';

async function repeat(count, fleet, harm) {
  for (let round = 0; round < count; round++) {
    await sleep(50 + fleet.next(150));
    await harm();
  }
}

const smallMemory = (policy) => async (fleet) => {
  const { admin } = fleet;
  const used = Number(/used_memory:(\d+)/.exec(await admin.info('memory'))[1]);
  await admin.config('SET', 'maxmemory-policy', policy);
  // From room for a part of the cache down to none at all.
  let squeeze = 0;
  await repeat(8, fleet, () => admin.config('SET', 'maxmemory', Math.max(1, used - 3000 * 2 ** squeeze++)));
  await sleep(200);
  await admin.config('SET', 'maxmemory', 0);
};

/** Each runs while clients read and write. */
export const FAULTS = {
  'dropped connections': (fleet) => repeat(8, fleet, () => fleet.admin.client('KILL', 'TYPE', 'normal')),

  'frozen Redis': (fleet) =>
    repeat(2, fleet, async () => {
      fleet.redis.child.kill('SIGSTOP');
      await sleep(700);
      fleet.redis.child.kill('SIGCONT');
    }),

  'flushed Redis': (fleet) => repeat(8, fleet, () => fleet.admin.multi().flushall().script('FLUSH').exec()),

  'restart from an old snapshot': (fleet) =>
    repeat(2, fleet, async () => {
      await fleet.admin.save();
      await sleep(200);
      await fleet.redis.stop();
      await sleep(fleet.next(500));
      fleet.redis = await startRedis(fleet.redis);
    }),

  'maxmemory, allkeys-random': smallMemory('allkeys-random'),
  'maxmemory, noeviction': smallMemory('noeviction'),

  'refused writes': (fleet) =>
    repeat(2, fleet, async () => {
      await fleet.admin.config('SET', 'min-replicas-to-write', 1);
      await sleep(fleet.next(2) ? 500 : 2500);
      await fleet.admin.config('SET', 'min-replicas-to-write', 0);
    }),

  'stalled process': (fleet) => repeat(4, fleet, () => fleet.call(fleet.instances[fleet.next(3)], 'GET', '/stall')),

  async 'killed loader'(fleet) {
    const [holder, ...others] = fleet.instances;
    const hanging = fleet.call(holder, 'GET', '/leased', { 'X-Hang': '1' }).catch(() => undefined);
    await until(() => holder.output().includes('holding'));
    const waiting = Promise.all(others.map((other) => fleet.call(other, 'GET', '/leased')));
    holder.killed = true;
    await Promise.all([holder.stop(), hanging]);
    const killedAt = performance.now();
    await waiting;
    if (performance.now() - killedAt > 8000)
      fleet.failures.push('waiters were let go by their timeout, not by the end of the lease');
    fleet.instances[0] = await fleet.launch(0);
  },
};

export const LEASE_FAULTS = {
  // Clients leave it alone meanwhile, so that writes go on. Those that were waiting for it get their replies afterwards.
  'paused lease holder': (fleet) =>
    repeat(3, fleet, async () => {
      const holder = fleet.instances[fleet.next(3)];
      holder.avoided = true;
      await sleep(30);
      holder.child.kill('SIGSTOP');
      await sleep(100 + fleet.next(700));
      const reads = [0, 1, 2, 99].map((id) => fleet.read(holder, id));
      holder.child.kill('SIGCONT');
      holder.avoided = false;
      await Promise.all(reads);
    }),
  ...Object.fromEntries(
    ['dropped connections', 'frozen Redis', 'flushed Redis', 'restart from an old snapshot', 'stalled process'].map(
      (name) => [name, FAULTS[name]],
    ),
  ),
};

export const SENTINEL_FAULTS = {
  async 'Sentinel failover'(fleet) {
    await sleep(300);
    await fleet.redis.stop();
    await until(async () => (await sleep(50), await fleet.replica.admin.role())[0] === 'master');
  },
};

export const CLUSTER_FAULTS = {
  async 'Cluster resharding'(fleet) {
    const { cluster } = fleet;
    const { slot, owner: first } = await homeOf(cluster, 'default');
    let owner = first;
    await repeat(3, fleet, async () => {
      const next = cluster.nodes[(cluster.nodes.indexOf(owner) + 1) % 3];
      await moveSlot(cluster, slot, owner, next, () => sleep(fleet.next(600)));
      owner = next;
    });
  },
};
