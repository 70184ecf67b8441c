import { createCacheManager } from 'keepfresh';
import { INSPECTOR, quit, readSettings, serve } from '../serving.js';
import { EVERY_PAGE, expressBlog, koaBlog } from './apps.js';
import { openMysql, openPostgres, openSqlite } from './database.js';
import { blogRoutes } from './routes.js';

const { DATABASE = 'blog.db', DATABASE_URL } = process.env;
const { port, framework, store } = readSettings('blog-example:');

const manager = createCacheManager({ track: true, store }).on('error', (error) => console.error(error.message));
const [kind, openUrl] = DATABASE_URL?.startsWith('mysql:') ? ['MySQL', openMysql] : ['PostgreSQL', openPostgres];
const open = async () => (DATABASE_URL ? openUrl(DATABASE_URL, manager) : openSqlite(DATABASE, manager));
const db = await open().catch((error: Error) =>
  quit(`${DATABASE_URL ? 'DATABASE_URL' : `DATABASE "${DATABASE}"`} cannot be opened: ${error.message}`),
);
const app = (framework === 'koa' ? koaBlog : expressBlog)({
  db,
  routes: blogRoutes(db),
  cache: manager.cache('pages'),
  cacheable: EVERY_PAGE,
});

serve(
  app,
  port,
  (origin) => `Blog on ${framework} and ${DATABASE_URL ? kind : 'SQLite'} at ${origin}/articles
Inspector at ${origin}${INSPECTOR}

Watch the Cache-Status header:
  json='Content-Type: application/json'
  curl ${origin}/authors -H "$json" -d '{"name":"first","password":"change me"}'
  token=$(curl -s ${origin}/sign-in -H "$json" -d '{"name":"first","password":"change me"}' | cut -d '"' -f 4)
  curl -i ${origin}/articles    # a miss, and then a hit
  curl ${origin}/articles -H "$json" -H "Authorization: Bearer $token" -d '{"slug":"hello","title":"Hello","body":"Text","tags":["news"]}'
  curl -i ${origin}/articles    # a miss again, with the new article
`,
);
