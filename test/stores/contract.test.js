import { createSentinel } from 'redis';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { faultyStore, storeContract } from 'keepfresh/testing';
import { freePort, start, temporaryFolder } from '../../scripts/processes.js';
import { CLIENTS, describeRedis, shared, startCluster, storeOn } from '../support/redis.js';
import { STORES } from '../support/stores.js';

storeContract('memory', STORES.memory.make);
storeContract('node-cache', STORES['node-cache'].make);
storeContract('a healthy faultyStore', () => faultyStore());

describeRedis('Redis', () => {
  for (const name of Object.keys(CLIENTS)) {
    storeContract(`${name} with a memory tier`, () => storeOn(shared.clients[name]));
    storeContract(`${name} alone`, () => storeOn(shared.clients[name], { memory: false }));
  }
});

describeRedis('Redis Cluster', () => {
  const clients = {};
  let cluster;
  before(async () => {
    cluster = await startCluster();
    for (const [name, kind] of Object.entries(CLIENTS))
      await kind.ready((clients[name] = kind.cluster(cluster.port, { keyPrefix: 'app:' })));
  });
  after(async () => {
    for (const [name, client] of Object.entries(clients)) CLIENTS[name].close(client);
    await cluster.stop();
  });
  for (const name of Object.keys(CLIENTS)) storeContract(name, () => storeOn(clients[name]));
});

describeRedis('Redis Sentinel', () => {
  let sentinel, client;
  before(async () => {
    const port = await freePort();
    const config = join(temporaryFolder(), 'sentinel.conf');
    writeFileSync(config, `port ${port}\nbind 127.0.0.1\nsentinel monitor main 127.0.0.1 ${shared.server.port} 1\n`);
    sentinel = await start('redis-server', [config, '--sentinel'], /\+monitor/);
    client = createSentinel({ name: 'main', sentinelRootNodes: [{ host: '127.0.0.1', port }] });
    await client.connect();
  });
  after(async () => {
    await client.destroy();
    await sentinel.stop();
  });
  storeContract('node-redis', () => storeOn(client));
});
