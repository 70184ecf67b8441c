import { expect } from 'chai';
import { freePort, startRedis, startSentinel } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { source, times, until } from '../support/order.js';
import { CLIENTS, describeRedis, homeOf, moveSlot, startCluster, startReplica, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';
import { clientOf, instanceAt, ownRedis } from './instances.js';

async function connected(kind, how, port, options, clientOptions) {
  const client = CLIENTS[kind][how](port, clientOptions);
  afterTest(() => CLIENTS[kind].close(client));
  await CLIENTS[kind].ready(client);
  return testCache({ store: storeOn(client, { prefix: 'test:', ...options }) });
}

const untilHit = ({ cache }, db) =>
  until(async () => {
    const { reads } = db;
    expect(await cache.getOrLoad('k', db.read)).to.equal(db.value);
    return db.reads === reads;
  });

describeRedis('an ioredis Sentinel client', () => {
  for (const failoverDetector of [false, true]) {
    it(`is ${failoverDetector ? 'not ' : ''}warned of with failoverDetector: ${failoverDetector}`, async () => {
      const sentinel = await startSentinel((await ownRedis()).port);
      afterTest(sentinel.stop);
      const t = await connected('ioredis', 'sentinel', sentinel.port, {}, { failoverDetector });
      await untilHit(t, source());
      expect(t.errors.splice(0).map(({ message }) => message.includes('failoverDetector: true'))).to.deep.equal(
        failoverDetector ? [] : [true],
      );
    });
  }
});

for (const kind of Object.keys(CLIENTS)) {
  describeRedis(`a Redis whose scripts may not call INFO, with ${kind}`, () => {
    const ACL = ['--user', 'app', 'on', 'nopass', '~*', '&*', '+@all', '-@dangerous'];
    const at = (port) => instanceAt(kind, port, {}, { username: 'app', password: 'x', enableReadyCheck: false });

    it('says so once, and shares entries between processes', async () => {
      const [db, { port }] = [source(), await ownRedis({ args: ACL })];
      for (let process = 0; process < 2; process++) {
        const t = await at(port);
        for (let read = 0; read < 3; read++) await t.cache.getOrLoad('k', db.read);
        expect([db.reads, t.takeErrors()]).to.deep.equal([1, ['KEEPFRESH_NO_SERVER_ID']]);
      }
    });

    it('does not let a new process trust a replica that missed an eviction', async () => {
      const [db, master] = [source(), await ownRedis({ args: ACL })];
      const replica = await startReplica(master, ACL);
      afterTest(replica.stop);
      const first = await at(master.port);
      await untilHit(first, db);
      await until(() => replica.admin.exists('test:{test}:e:k'));
      await replica.admin.replicaof('NO', 'ONE');
      db.value = 'v2';
      await first.cache.evict('k');
      const second = await at(replica.port);
      await second.manager.cache('another').has('k');
      await untilHit(second, db);
      for (const t of [first, second]) expect(t.takeErrors()).to.deep.equal(['KEEPFRESH_NO_SERVER_ID']);
    });

    it('does not let a process that reconnects trust a snapshot', async () => {
      const [db, redis] = [source(), await ownRedis({ args: ACL })];
      const [reader, writer] = [await at(redis.port), await at(redis.port)];
      await untilHit(reader, db);
      await redis.admin.save();
      db.value = 'v2';
      await writer.cache.evict('k');
      await redis.stop();
      await ownRedis({ ...redis, args: ACL });
      await untilHit(reader, db);
      for (const t of [reader, writer]) expect(t.takeErrors()).to.include('KEEPFRESH_NO_SERVER_ID');
    });
  });

  describeRedis(`a Cluster with ${kind}`, () => {
    async function ownCluster() {
      const cluster = await startCluster();
      afterTest(cluster.stop);
      const { slot, owner } = await homeOf(cluster, 'test');
      return { cluster, slot, owner, other: cluster.nodes.find((node) => node !== owner) };
    }

    it('gives no hit while its slot moves, and no old one afterwards', async () => {
      const [db, { cluster, slot, owner, other }] = [source(), await ownCluster()];
      const [writer, reader] = await Promise.all(
        times(2, () => connected(kind, 'cluster', cluster.port, { timeout: 200, writeTimeout: 300 })),
      );
      await until(() => writer.cache.putMany(times(50, (key) => [key, 1])).then(() => writer.cache.has(1)));
      await untilHit(reader, db);
      await moveSlot(cluster, slot, owner, other, async () => {
        db.value = 'v2';
        await writer.cache.evict('k');
        expect(await reader.cache.getOrLoad('k', db.read)).to.equal('v2');
      });
      await untilHit(reader, db);
      expect(reader.takeErrors()).to.include('KEEPFRESH_STORE_UNAVAILABLE');
      await writer.manager.close();
      writer.takeErrors();
    });

    it('leaves a master that has gone silent', async () => {
      const [db, { cluster, owner, other }] = [source(), await ownCluster()];
      const replica = await startRedis({
        args: ['--cluster-enabled', 'yes', '--cluster-port', String(await freePort())],
      });
      afterTest(replica.stop);
      const admin = clientOf('ioredis', replica.port);
      await owner.admin.config('SET', 'repl-diskless-sync-delay', 0);
      for (const node of cluster.nodes) await admin.cluster('MEET', '127.0.0.1', node.port, node.bus);
      await until(async () => (await admin.cluster('INFO')).includes('cluster_slots_ok:16384'));
      await until(async () => admin.cluster('REPLICATE', await owner.admin.cluster('MYID')).catch(() => false));
      await until(async () => (await admin.info('replication')).includes('master_link_status:up'));

      const t = await connected(kind, 'cluster', other.port, { timeout: 200 });
      await untilHit(t, db);
      owner.child.kill('SIGSTOP');
      await admin.cluster('FAILOVER', 'TAKEOVER');
      db.value = 'v2';
      await t.cache.evict('k');
      await untilHit(t, db);
      expect(await admin.exists('test:{test}:e:k')).to.equal(1);
      t.takeErrors();
    });
  });
}
