import { type Controller, crudRoutes, defineController } from 'keepfresh';
import { parsePerson, parseSave } from './person.js';
import type { PersonRepository } from './repository.js';

/** The whole API, for either framework. It is the same for everyone, so a browser's cookies need not bypass the cache. */
export function personController(repository: PersonRepository): Controller {
  return defineController({
    ...crudRoutes('/persons', repository, { parse: parsePerson, parseId: Number, scope: 'public' }),
    'POST /save': {
      // The key that GET /persons/:id reads, and the tag of GET /persons.
      put: { key: '{result.id}', scope: 'public' },
      evict: { tags: ['list'] },
      handle: ({ body }) => repository.save(parseSave(body)),
    },
  });
}
