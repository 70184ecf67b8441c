// No route says anything of the cache.
import { type Controller, defineController } from 'keepfresh';
import { signIn, signUp } from './accounts.js';
import type { Database, Query } from './database.js';
import { name, refuse, signedIn, tagsIn, text } from './input.js';

const SUMMARIES = `
  SELECT slug, title, articles.author, bio, (SELECT CAST(count(*) AS integer) FROM comments WHERE article = slug) AS comments
  FROM articles JOIN authors ON name = articles.author`;
const FIRST_PAGE = 'ORDER BY slug LIMIT 20';

export function blogRoutes(db: Database): Controller {
  async function existing(slug: string) {
    const sql = 'SELECT slug, title, body, author, bio FROM articles JOIN authors ON name = author WHERE slug = $1';
    const [article] = await db.all<{ author: string }>(sql, slug);
    return article ?? refuse(404, 'There is no such article.');
  }

  async function checkOwner(slug: string, user: unknown): Promise<void> {
    if (signedIn(user) !== (await existing(slug)).author) refuse(403, 'Only its author may change an article.');
  }

  const tagging = (slug: string, body: unknown): Query[] =>
    tagsIn(body).map((tag) => ['INSERT INTO tags VALUES ($1, $2)', slug, tag]);

  return defineController({
    'POST /authors': { status: 201, handle: ({ body }) => signUp(db, name(body, 'name'), text(body, 'password')) },
    'POST /sign-in': {
      handle: async ({ body }) => ({ token: await signIn(db, text(body, 'name'), text(body, 'password')) }),
    },
    'GET /authors/:name': {
      async handle({ params, user }) {
        const [author] = await db.all<object>('SELECT name, bio FROM authors WHERE name = $1', params.name);
        const sql = 'SELECT 1 FROM follows WHERE follower = $1 AND followed = $2';
        return (
          author && {
            ...author,
            followed: Boolean(user) && (await db.all(sql, signedIn(user), params.name)).length > 0,
          }
        );
      },
    },
    'PUT /me': {
      handle: ({ body, user }) =>
        db.write(['UPDATE authors SET bio = $2 WHERE name = $1', signedIn(user), text(body, 'bio')]),
    },
    'DELETE /me': { handle: ({ user }) => db.write(['DELETE FROM authors WHERE name = $1', signedIn(user)]) },
    'PUT /follows/:name': {
      handle: ({ params, user }) =>
        db.write(['INSERT INTO follows VALUES ($1, $2) ON CONFLICT DO NOTHING', signedIn(user), params.name]),
    },
    'DELETE /follows/:name': {
      handle: ({ params, user }) =>
        db.write(['DELETE FROM follows WHERE follower = $1 AND followed = $2', signedIn(user), params.name]),
    },
    'GET /feed': {
      handle: ({ user }) =>
        db.all(
          `${SUMMARIES} WHERE name IN (SELECT followed FROM follows WHERE follower = $1) ${FIRST_PAGE}`,
          signedIn(user),
        ),
    },

    'GET /tags': {
      handle: () => db.all('SELECT tag, CAST(count(*) AS integer) AS articles FROM tags GROUP BY tag ORDER BY tag'),
    },
    'GET /articles': {
      handle: ({ query }) =>
        query.tag === undefined
          ? db.all(`${SUMMARIES} ${FIRST_PAGE}`)
          : db.all(
              `${SUMMARIES} WHERE slug IN (SELECT article FROM tags WHERE tag = $1) ${FIRST_PAGE}`,
              name(query, 'tag'),
            ),
    },
    'GET /articles/:slug': {
      async handle({ params: { slug } }) {
        const article = await existing(slug);
        const tags = await db.all<{ tag: string }>('SELECT tag FROM tags WHERE article = $1 ORDER BY tag', slug);
        return { ...article, tags: tags.map(({ tag }) => tag) };
      },
    },
    'POST /articles': {
      status: 201,
      handle({ body, user }) {
        const slug = name(body, 'slug');
        return db.write(
          [
            'INSERT INTO articles VALUES ($1, $2, $3, $4)',
            slug,
            text(body, 'title'),
            text(body, 'body'),
            signedIn(user),
          ],
          ...tagging(slug, body),
        );
      },
    },
    'PUT /articles/:slug': {
      async handle({ params, body, user }) {
        await checkOwner(params.slug, user);
        const slug = name({ slug: params.slug, ...Object(body) }, 'slug');
        await db.write(
          [
            'UPDATE articles SET slug = $2, title = $3, body = $4 WHERE slug = $1',
            params.slug,
            slug,
            text(body, 'title'),
            text(body, 'body'),
          ],
          ['DELETE FROM tags WHERE article = $1', slug],
          ...tagging(slug, body),
        );
      },
    },
    'DELETE /articles/:slug': {
      async handle({ params, user }) {
        await checkOwner(params.slug, user);
        await db.write(['DELETE FROM articles WHERE slug = $1', params.slug]);
      },
    },
    'GET /articles/:slug/comments': {
      handle: ({ params }) =>
        db.all('SELECT author, body FROM comments WHERE article = $1 ORDER BY author, body', params.slug),
    },
    'POST /articles/:slug/comments': {
      status: 201,
      handle: ({ params, body, user }) =>
        db.write(['INSERT INTO comments VALUES ($1, $2, $3)', params.slug, signedIn(user), text(body, 'body')]),
    },
  }) as Controller;
}
