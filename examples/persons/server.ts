import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Redis } from 'ioredis';
import { createCacheManager, memoryStore, type Store } from 'keepfresh';
import { redisStore } from 'keepfresh/redis';
import { BASE, expressApp, INSPECTOR, koaApp } from './apps.js';
import { personController } from './controller.js';
import { PersonRepository } from './repository.js';

const { PORT = '3000', FRAMEWORK = 'express', DATABASE = 'persons.db', REDIS_URL } = process.env;

function quit(problem: string): never {
  console.error(problem);
  process.exit(1);
}

function openDatabase(): PersonRepository {
  try {
    return new PersonRepository(DATABASE);
  } catch (error) {
    return quit(`DATABASE "${DATABASE}" cannot be opened as a SQLite file: ${(error as Error).message}`);
  }
}

function openStore(): Store {
  if (!REDIS_URL) return memoryStore();
  const client = new Redis(REDIS_URL).on('error', (error) => console.error(`Redis: ${error.message}`));
  return redisStore({ client, prefix: 'persons-example:' });
}

if (!/^\d+$/.test(PORT) || Number(PORT) > 65535) quit(`PORT is "${PORT}". Give a number from 0 to 65535.`);
if (FRAMEWORK !== 'express' && FRAMEWORK !== 'koa') quit(`FRAMEWORK is "${FRAMEWORK}". Give "express" or "koa".`);
if (REDIS_URL && !/^rediss?:\/\//.test(REDIS_URL)) quit('REDIS_URL must start with redis:// or rediss://.');

const manager = createCacheManager({ ttl: '5m', store: openStore() }).on('error', (error) =>
  console.error(error.message),
);
const app = (FRAMEWORK === 'koa' ? koaApp : expressApp)(manager.cache('persons'), personController(openDatabase()));

const server = createServer((req, res) => {
  const { method, url = '' } = req;
  if (!url.startsWith(INSPECTOR)) {
    res.on('finish', () =>
      console.log(`${method} ${url} ${res.statusCode} ${res.getHeader('cache-status') ?? '(no cache)'}`),
    );
  }
  app(req, res);
});

server.on('error', (error) => quit(`Cannot listen on PORT ${PORT}: ${error.message}`));
server.listen(Number(PORT), '127.0.0.1', () => {
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const api = origin + BASE;
  console.log(`Persons API on ${FRAMEWORK} at ${api}
Inspector at ${origin}${INSPECTOR}

Watch the Cache-Status header:
  curl -i ${api}/persons/1    # a miss, and then a hit
  curl -i ${api}/save -H 'Content-Type: application/json' -d '{"id":1,"name":"New name","email":"new@example.com"}'
  curl -i ${api}/persons/1    # a hit, with the new name
  curl -i ${api}/persons      # the list has it too
`);
});
