import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { Cluster, Redis } from 'ioredis';
import { redisStore } from 'keepfresh/redis';
import { createClient, createCluster, createSentinel } from 'redis';
import { freePort, isInstalled, startRedis } from '../../scripts/processes.js';
import { until } from './order.js';
import { onlyInAll } from './selection.js';

export const hasRedis = isInstalled('redis-server');
export const { describe: describeRedis, it: itRedis } = onlyInAll(hasRedis);

const host = '127.0.0.1';
const ignore = () => undefined;

/** How to open and close each kind of client. They reconnect quickly, to keep the tests short. */
export const CLIENTS = {
  ioredis: {
    open: (port, options) => new Redis({ host, port, retryStrategy: () => 10, ...options }).on('error', ignore),
    cluster: (port, options) => new Cluster([{ host, port }], options).on('error', ignore),
    sentinel: (port, options) =>
      new Redis({ name: 'main', sentinels: [{ host, port }], ...options }).on('error', ignore),
    ready: (client) => client.status === 'ready' || once(client, 'ready'),
    close: (client) => client.disconnect(),
  },
  'node-redis': {
    open: (port, options) => connecting(createClient({ socket: { host, port, reconnectStrategy: 10 }, ...options })),
    cluster: (port, options) => connecting(createCluster({ rootNodes: [{ socket: { host, port } }], ...options })),
    sentinel: (port) => connecting(createSentinel({ name: 'main', sentinelRootNodes: [{ host, port }] })),
    ready: (client) => client.connecting,
    close: (client) => client.isOpen && client.destroy(),
  },
};

function connecting(client) {
  client.connecting = client.on('error', ignore).connect().catch(ignore);
  return client;
}

/** The server and clients of all tests that do it no harm. */
export const shared = { server: undefined, clients: {} };

export async function startSharedRedis() {
  shared.server = await startRedis();
  for (const [name, kind] of Object.entries(CLIENTS))
    await kind.ready((shared.clients[name] = kind.open(shared.server.port)));
}

export async function stopSharedRedis() {
  for (const [name, client] of Object.entries(shared.clients)) CLIENTS[name].close(client);
  await shared.server?.stop();
}

/** An empty store. The long timeout keeps a busy machine from opening the breaker. */
export function storeOn(client, options) {
  return redisStore({ client, prefix: `${randomUUID()}:`, timeout: '10s', ...options });
}

/** Three masters with a third of the slots each. */
export async function startCluster() {
  const nodes = [];
  for (let index = 0; index < 3; index++) {
    const bus = await freePort();
    const server = await startRedis({ args: ['--cluster-enabled', 'yes', '--cluster-port', String(bus)] });
    const admin = CLIENTS.ioredis.open(server.port);
    await admin.cluster('SET-CONFIG-EPOCH', index + 1);
    await admin.cluster('ADDSLOTSRANGE', index * 5462, Math.min(16383, index * 5462 + 5461));
    for (const other of nodes) await admin.cluster('MEET', host, other.port, other.bus);
    nodes.push({ ...server, bus, admin });
  }
  for (const { admin } of nodes) await until(async () => (await admin.cluster('INFO')).includes('cluster_state:ok'));
  const stop = () => Promise.all(nodes.map((node) => node.admin.disconnect() ?? node.stop()));
  return { nodes, port: nodes[0].port, stop };
}

/** Moves a slot as redis-cli does, ten keys at a time. `midway` runs once the first have gone. */
export async function moveSlot({ nodes }, slot, from, to, midway) {
  const [fromId, toId] = await Promise.all([from, to].map(({ admin }) => admin.cluster('MYID')));
  await to.admin.cluster('SETSLOT', slot, 'IMPORTING', fromId);
  await from.admin.cluster('SETSLOT', slot, 'MIGRATING', toId);
  for (let keys, step = 0; (keys = await from.admin.cluster('GETKEYSINSLOT', slot, 10)).length > 0; step++) {
    await from.admin.migrate(host, to.port, '', 0, 5000, 'KEYS', ...keys);
    if (step === 0) await midway?.();
  }
  for (const { admin } of new Set([to, from, ...nodes])) await admin.cluster('SETSLOT', slot, 'NODE', toId);
}

/** The slot of a cache, and the node that has it in a new cluster. */
export async function homeOf({ nodes }, cacheName) {
  const slot = await nodes[0].admin.cluster('KEYSLOT', cacheName);
  return { slot, owner: nodes[Math.floor(slot / 5462)] };
}

export async function startReplica(master, args = []) {
  await master.admin.config('SET', 'repl-diskless-sync-delay', 0);
  const replica = await startRedis({ args: ['--replicaof', host, String(master.port), ...args] });
  const admin = CLIENTS.ioredis.open(replica.port);
  await until(async () => (await admin.info('replication')).includes('master_link_status:up'));
  return { ...replica, admin, stop: () => admin.disconnect() ?? replica.stop() };
}
