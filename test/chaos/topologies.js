import { startRedis, startSentinel } from '../../scripts/processes.js';
import { until } from '../support/order.js';
import { CLIENTS, startCluster, startReplica } from '../support/redis.js';

async function withAdmin(server) {
  const admin = CLIENTS.ioredis.open(server.port);
  return { ...server, admin };
}

/** Each gives the port that instances connect to, by the client method of its name, and all that must be stopped. */
export const TOPOLOGIES = {
  async open() {
    const { admin, ...redis } = await withAdmin(await startRedis());
    return { port: redis.port, redis, admin, others: [] };
  },

  async sentinel() {
    const master = await withAdmin(await startRedis());
    const replica = await startReplica(master);
    const sentinel = await withAdmin(await startSentinel(master.port));
    await until(async () => (await sentinel.admin.sentinel('replicas', 'main'))[0]?.includes('ok'));
    sentinel.admin.disconnect();
    return { port: sentinel.port, redis: master, admin: master.admin, replica, others: [replica, sentinel] };
  },

  async cluster() {
    const cluster = await startCluster();
    return { port: cluster.port, cluster, others: [cluster] };
  },
};
