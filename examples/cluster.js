// Two instances of the Persons API, one Express and one Koa, on one Redis and one database.
import { equal } from 'node:assert/strict';
import { join } from 'node:path';
import { INSTALL_REDIS, isInstalled, startRedis, startServer, temporaryFolder } from '../scripts/processes.js';

if (!isInstalled('redis-server')) {
  console.error(`This example starts redis-server, which is not on the PATH. ${INSTALL_REDIS}`);
  process.exit(1);
}

const redis = await startRedis();
const shared = { REDIS_URL: redis.url, DATABASE: join(temporaryFolder(), 'persons.db') };
const server = join(import.meta.dirname, 'persons/server.ts');
const instances = {
  express: await startServer(server, { ...shared, FRAMEWORK: 'express' }),
  koa: await startServer(server, { ...shared, FRAMEWORK: 'koa' }),
};

async function call(instance, method, name) {
  const body = name && JSON.stringify({ name, email: 'person1@example.com' });
  const headers = { 'Content-Type': 'application/json' };
  const response = await fetch(`${instances[instance].origin}/test/v1/persons/1`, { method, headers, body });
  const person = await response.json();
  console.log(
    `${instance.padEnd(8)}${method} /persons/1  ${person.name.padEnd(20)}${response.headers.get('cache-status')}`,
  );
  return person.name;
}

await call('express', 'GET');
await call('koa', 'GET');
for (const [writer, reader] of [
  ['express', 'koa'],
  ['koa', 'express'],
]) {
  const written = await call(writer, 'PUT', `Written on ${writer}`);
  equal(await call(reader, 'GET'), written);
}
console.log('\nEach write was read at once on the other instance.');

for (const each of [instances.express, instances.koa, redis]) await each.stop();
