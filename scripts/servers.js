// Finds the database servers that come from conda-forge, and starts MongoDB on loopback.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { importIntegration } from '../test/integration/index.js';
import { freePort, start, temporaryFolder } from './processes.js';

/** It has a conda environment for each server: mongodb/bin/mongod and mysql/bin/mysqld. .ci/run fills it. */
const SERVERS = process.env.KEEPFRESH_SERVERS || join(homedir(), '.cache/keepfresh/servers');

/** The path of a program such as `mongod` or `mysqld`, from the servers' folder or else the PATH. Nothing if it is missing. */
export function findServer(name) {
  const folders = [join(SERVERS, 'mongodb/bin'), join(SERVERS, 'mysql/bin'), ...process.env.PATH.split(delimiter)];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

export const INSTALL_MONGODB = `Install it with "micromamba create -p ${join(SERVERS, 'mongodb')} -c conda-forge mongodb".`;

/** A replica set of one, or else a standalone server. Tests may set its fail points. */
export async function startMongodb({ standalone = false } = {}) {
  const port = await freePort();
  const host = `127.0.0.1:${port}`;
  const args = [
    ...['--dbpath', temporaryFolder(), '--bind_ip', '127.0.0.1', '--port', String(port), '--nounixsocket'],
    ...['--wiredTigerCacheSizeGB', '0.25', '--quiet'],
    ...['--setParameter', 'enableTestCommands=1', '--setParameter', 'diagnosticDataCollectionEnabled=false'],
    ...(standalone ? [] : ['--replSet', 'main']),
  ];
  const server = await start(findServer('mongod'), args, /Waiting for connections/);
  if (!standalone) await becomePrimary(host);
  return { ...server, port, urlOf: (database) => `mongodb://${host}/${database}` };
}

async function becomePrimary(host) {
  const { MongoClient } = await importIntegration('mongodb');
  const client = new MongoClient(`mongodb://${host}`, { directConnection: true });
  const admin = client.db('admin');
  try {
    const config = { _id: 'main', members: [{ _id: 0, host }], writeConcernMajorityJournalDefault: false };
    await admin.command({ replSetInitiate: config });
    for (let tries = 0; !(await admin.command({ hello: 1 })).isWritablePrimary; await sleep(50))
      if (++tries > 1200) throw new Error('mongod did not become the primary.');
  } finally {
    await client.close();
  }
}
