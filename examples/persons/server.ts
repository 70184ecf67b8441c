import { createCacheManager } from 'keepfresh';
import { INSPECTOR, quit, readSettings, serve } from '../serving.js';
import { BASE, expressApp, koaApp } from './apps.js';
import { personController } from './controller.js';
import { PersonRepository } from './repository.js';

const { DATABASE = 'persons.db' } = process.env;

function openDatabase(): PersonRepository {
  try {
    return new PersonRepository(DATABASE);
  } catch (error) {
    return quit(`DATABASE "${DATABASE}" cannot be opened as a SQLite file: ${(error as Error).message}`);
  }
}

const { port, framework, store } = readSettings('persons-example:');
const manager = createCacheManager({ ttl: '5m', store }).on('error', (error) => console.error(error.message));
const app = (framework === 'koa' ? koaApp : expressApp)(manager.cache('persons'), personController(openDatabase()));

serve(app, port, (origin) => {
  const api = origin + BASE;
  return `Persons API on ${framework} at ${api}
Inspector at ${origin}${INSPECTOR}

Watch the Cache-Status header:
  curl -i ${api}/persons/1    # a miss, and then a hit
  curl -i ${api}/save -H 'Content-Type: application/json' -d '{"id":1,"name":"New name","email":"new@example.com"}'
  curl -i ${api}/persons/1    # a hit, with the new name
  curl -i ${api}/persons      # the list has it too
`;
});
