import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { createCache, memoryStore } from 'keepfresh';
import { FRAMEWORKS } from '../support/frameworks.js';
import { times } from '../support/order.js';

const BOUND = 16 * 1024 * 1024;

function used() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

/** Reads 100,000 URLs once each, and ten others now and then. Prints what the process has kept. */
export async function scan(name) {
  const framework = FRAMEWORKS[name];
  const cache = createCache({ store: memoryStore({ maxSize: BOUND }) });
  const { router, listener } = framework.create();
  let hotRuns = 0;
  const handler = framework.handler(({ params }) => ((hotRuns += params.kind === 'hot'), { id: params.id }));
  router.get('/:kind/:id', framework.routeCache(cache).cacheable({ tags: ['item:{params.id}', 'all'] }), handler);
  const server = createServer(listener()).listen(0, '127.0.0.1');
  await once(server, 'listening');

  async function read(urls) {
    const socket = connect(server.address().port, '127.0.0.1').resume();
    socket.write(
      urls
        .map(
          (url, index) =>
            `GET ${url} HTTP/1.1\r\nHost: a\r\n${index === urls.length - 1 ? 'Connection: close\r\n' : ''}\r\n`,
        )
        .join(''),
    );
    await once(socket, 'close');
  }
  await read(times(2000, (index) => `/warm/${index}`));
  await cache.clear();
  const before = used();
  for (let round = 0; round < 500; round++)
    await read([...times(10, (id) => `/hot/${id}`), ...times(200, (id) => `/cold/${round}-${id}`)]);
  const retained = used() - before;
  console.log(JSON.stringify({ retained, bound: BOUND, bytes: (await cache.stats()).bytes, hotRuns }));
  server.close();
}
