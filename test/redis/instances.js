import { randomUUID } from 'node:crypto';
import { startRedis } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { CLIENTS, storeOn } from '../support/redis.js';
import { testCache } from '../support/stores.js';

export const newPrefix = () => `${randomUUID()}:`;

/** A client for this test alone. */
export function clientOf(kind, port, options) {
  const client = CLIENTS[kind].open(port, options);
  afterTest(() => CLIENTS[kind].close(client));
  return client;
}

export async function storeAt(kind, port, options, clientOptions) {
  const client = clientOf(kind, port, clientOptions);
  await CLIENTS[kind].ready(client);
  return storeOn(client, options);
}

/** A cache on a manual clock, with a connection of its own. */
export async function instanceAt(kind, port, options, clientOptions) {
  return testCache({ store: await storeAt(kind, port, { prefix: 'test:', ...options }, clientOptions) });
}

/** A server that this test may harm, with a client to do it. */
export async function ownRedis(options) {
  const server = await startRedis(options);
  afterTest(server.stop);
  return { ...server, admin: clientOf('ioredis', server.port) };
}
