// The blog as it is cached without tracking: every route with its keys, tags and evictions.
import { EVERY_PAGE } from '../../examples/blog/apps.js';

const shared = (options) => ({ cacheable: { scope: 'public', ...options } });
const article = 'article:{params.slug}';
const comments = 'comments:{params.slug}';

export const DECLARATIONS = {
  'GET /authors/:name': { cacheable: { ...EVERY_PAGE, key: 'profile:{params.name}' } },
  'GET /feed': { cacheable: { ...EVERY_PAGE, tags: ['lists', 'feed:{user.id}'] } },
  'GET /tags': shared({ key: 'tags' }),
  'GET /articles': shared({ tags: ['lists'] }),
  'GET /articles/:slug': shared({ key: article, tags: ['author:{result.author}'] }),
  'GET /articles/:slug/comments': shared({ key: comments }),
  'PUT /me': { evict: { key: 'profile:{user.id}', tags: ['lists', 'author:{user.id}'] } },
  'DELETE /me': { evict: { all: true } },
  'PUT /follows/:name': { evict: { key: 'profile:{params.name}', tags: ['feed:{user.id}'] } },
  'DELETE /follows/:name': { evict: { key: 'profile:{params.name}', tags: ['feed:{user.id}'] } },
  'POST /articles': { evict: { key: 'tags', tags: ['lists'] } },
  'PUT /articles/:slug': {
    evict: [{ key: [article, comments, 'tags'], tags: ['lists'] }, { key: 'comments:{body.slug=none}' }],
  },
  'DELETE /articles/:slug': { evict: { key: [article, comments, 'tags'], tags: ['lists'] } },
  'POST /articles/:slug/comments': { evict: { key: comments, tags: ['lists'] } },
};

export function withTags(routes, declarations = DECLARATIONS) {
  return Object.fromEntries(Object.entries(routes).map(([line, route]) => [line, { ...route, ...declarations[line] }]));
}
