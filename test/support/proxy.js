import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterTest } from './clean-up.js';

/** A loopback relay in front of a test's own Redis, which counts what passes and can cut or stall it. */
export async function proxyTo(port) {
  const sockets = new Set();
  let stalled;
  let cut = false;
  const proxy = {
    calls: 0,
    /** The most bytes that Redis has sent between two commands. */
    longestReply: 0,
    bytes: 0,
    /** Drops the connections, and refuses new ones. */
    cut() {
      cut = true;
      for (const socket of sockets) socket.destroy();
    },
    /** Keeps the connections, and holds what clients send. */
    stall: () => void (stalled = []),
    heal() {
      for (const send of stalled ?? []) send();
      [stalled, cut] = [undefined, false];
    },
  };
  const server = createServer({ noDelay: true }, (client) => {
    if (cut) return client.destroy();
    const redis = connect({ port, host: '127.0.0.1', noDelay: true });
    for (const socket of [client, redis]) {
      sockets.add(
        socket.on('error', () => undefined).on('close', () => [client, redis].forEach((each) => each.destroy())),
      );
      socket.on('data', (chunk) => (proxy.bytes += chunk.length));
    }
    let replied = 0;
    redis.on('data', ({ length }) => (proxy.longestReply = Math.max(proxy.longestReply, (replied += length))));
    client.on('data', () => (replied = 0));
    redis.pipe(client);
    client.on('data', (chunk) => {
      proxy.calls += chunk.toString('latin1').match(/\r\neval(sha)?\r\n/gi)?.length ?? 0;
      if (stalled) stalled.push(() => redis.write(chunk));
      else redis.write(chunk);
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  afterTest(() => server.close() && proxy.cut());
  return Object.assign(proxy, { port: server.address().port });
}
