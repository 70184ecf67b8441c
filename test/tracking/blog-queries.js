// The small blog that every watcher's adapter provides.

export const POOL_SIZE = 3;

export const FIXTURE = {
  authors: [
    { id: 1, name: 'Ann' },
    { id: 2, name: 'Bob' },
  ],
  posts: [
    { id: 1, author: 1, title: 'First' },
    { id: 2, author: 1, title: 'Second' },
    { id: 3, author: 2, title: 'Third' },
  ],
};

/** One statement each, valid in every dialect. */
export const SQL_SET_UP = [
  'CREATE TABLE authors (id integer PRIMARY KEY, name varchar(100))',
  'CREATE TABLE posts (id integer PRIMARY KEY, author integer, title varchar(100))',
  'CREATE INDEX posts_author ON posts (author)',
  ...FIXTURE.authors.map(({ id, name }) => `INSERT INTO authors VALUES (${id}, '${name}')`),
  ...FIXTURE.posts.map(({ id, author, title }) => `INSERT INTO posts VALUES (${id}, ${author}, '${title}')`),
];

/** For drivers that number their parameters. */
export function numbered(text) {
  let count = 0;
  return text.replaceAll('?', () => `$${++count}`);
}

/** `query(text, values)` takes `?` for a parameter, and resolves with the rows of a SELECT. */
export function sqlQueries(query) {
  const column = async (name, text, ...values) => Array.from(await query(text, values), (row) => row[name]);
  const first = async (...args) => (await column(...args))[0] ?? null;
  const write = async (text, ...values) => void (await query(text, values));
  return {
    titleOf: (id) => first('title', 'SELECT id, title FROM posts WHERE id = ?', id),
    nameOf: (id) => first('name', 'SELECT id, name FROM authors WHERE id = ?', id),
    titlesBy: (author) => column('title', 'SELECT id, title FROM posts WHERE author = ? ORDER BY id', author),
    /** The two posts with the highest ids, after `skip` others. */
    latestTitles: (skip) => column('title', `SELECT id, title FROM posts ORDER BY id DESC LIMIT 2 OFFSET ${skip}`),
    countBy: async (author) => Number(await first('n', 'SELECT count(*) AS n FROM posts WHERE author = ?', author)),
    authorOf: (id) => first('name', 'SELECT a.name FROM posts p JOIN authors a ON a.id = p.author WHERE p.id = ?', id),
    /** The server refuses it. */
    invalidRead: () => column('typo', 'SELECT typo FROM posts'),

    /** It fails if the id is taken. */
    addPost: (id, author, title) => write('INSERT INTO posts (id, author, title) VALUES (?, ?, ?)', id, author, title),
    retitle: (id, title) => write('UPDATE posts SET title = ? WHERE id = ?', title, id),
    retitleAllBy: (author, title) => write('UPDATE posts SET title = ? WHERE author = ?', title, author),
    movePost: (id, author) => write('UPDATE posts SET author = ? WHERE id = ?', author, id),
    removePost: (id) => write('DELETE FROM posts WHERE id = ?', id),
    rename: (id, name) => write('UPDATE authors SET name = ? WHERE id = ?', name, id),
  };
}

/** A transaction by statements, for a `query` that stays on one connection. */
export async function sqlTransaction(query, work) {
  await query('BEGIN', []);
  try {
    const result = await work(sqlQueries(query));
    await query('COMMIT', []);
    return result;
  } catch (error) {
    await query('ROLLBACK', []);
    throw error;
  }
}
