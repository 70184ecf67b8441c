// A read, and a write that changes its result though a careless rule would say that it cannot. `first` sets the scene, and
// `last` takes away what would be in the way of the next.
import { uuid } from './forum.js';

const WITH_AUTHOR = 'SELECT p.id, p.author_id, u.id AS uid, u.name FROM posts p';
const COUNT = '(SELECT count(*) FROM comments c WHERE c.post_id = p.id)';
const table = (name, definition, ...more) => [
  `DROP TABLE IF EXISTS ${name}`,
  `CREATE TABLE ${name} ${definition}`,
  ...more,
];
const postgres = (options) => ({ only: 'postgres', ...options });
const sqlite = (options) => ({ only: 'sqlite', ...options });
const mysql = (options) => ({ only: 'mysql', ...options });
const loose = (collation) =>
  table(
    'loose',
    '(email text, n int)',
    `CREATE UNIQUE INDEX by_email ON loose (email COLLATE ${collation})`,
    "INSERT INTO loose VALUES ('a', 1)",
  );
const trigger = (name, body) => [
  `CREATE OR REPLACE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE other ${name}; BEGIN ${body}; END $$`,
  `CREATE TRIGGER ${name} BEFORE INSERT ON ${name} FOR EACH ROW EXECUTE FUNCTION ${name}()`,
];

/** A delete from `high` reaches `low` in two ways. */
const DIAMOND = [
  'DROP TABLE IF EXISTS high, middle, low',
  `CREATE TABLE high (a int UNIQUE, b int UNIQUE); INSERT INTO high VALUES (1, 2), (2, 1);
    CREATE TABLE middle (id int PRIMARY KEY REFERENCES high (a) ON DELETE CASCADE REFERENCES high (b) ON DELETE CASCADE);
    CREATE TABLE low (id int REFERENCES middle ON DELETE CASCADE); INSERT INTO middle VALUES (1), (2); INSERT INTO low VALUES (1), (2)`,
];

export const TRAPS = [
  // What chooses the rows of a result.
  [`${WITH_AUTHOR} JOIN users u ON u.id = p.author_id AND u.active = 1`, 'UPDATE users SET active = 1 WHERE id = 2'],
  [
    `${WITH_AUTHOR} LEFT JOIN users u ON u.id = p.author_id ORDER BY u.name, p.id LIMIT 1`,
    "UPDATE users SET name = 'a' WHERE id = 3",
  ],
  ['SELECT id FROM posts ORDER BY id LIMIT 1 OFFSET 1', 'DELETE FROM posts WHERE id = 1'],
  ['SELECT id FROM posts ORDER BY id LIMIT 1, 1', 'DELETE FROM posts WHERE id = 1', { only: 'sqlite mysql' }],
  [
    'SELECT p.id FROM posts p LEFT JOIN comments c ON c.post_id = p.id WHERE c.id IS NULL',
    'DELETE FROM comments WHERE post_id = 2',
  ],
  [
    'SELECT u.id, p.id AS pid FROM users u LEFT JOIN posts p ON p.author_id = u.id WHERE p.id IS NULL',
    'DELETE FROM posts WHERE id = 2',
  ],
  [`SELECT p.id, ${COUNT} AS n FROM posts p ORDER BY n, p.id LIMIT 1`, 'DELETE FROM comments WHERE post_id = 2'],
  [`SELECT p.id, ${COUNT} AS n FROM posts p ORDER BY 2, 1 LIMIT 1`, 'DELETE FROM comments WHERE post_id = 2'],
  [
    'SELECT id, lower(title) FROM posts WHERE id < 4 ORDER BY lower DESC LIMIT 1',
    "UPDATE posts SET title = 'd' WHERE id = 1",
    postgres(),
  ],
  ['SELECT id, count(*) OVER () AS n FROM posts ORDER BY id LIMIT 1', 'DELETE FROM posts WHERE id = 4'],
  [
    'SELECT p.id, c.body FROM posts p LEFT JOIN comments c ON c.post_id = p.id ORDER BY p.id LIMIT 1 OFFSET 2',
    `DELETE FROM comments WHERE post_id = 1`,
  ],
  ['SELECT id, slug AS s FROM posts ORDER BY s DESC, id LIMIT 1', "UPDATE posts SET slug = 'z' WHERE id = 1"],
  ['SELECT max(id) AS id, count(*) AS n FROM posts', 'DELETE FROM posts WHERE id = 1'],
  ['SELECT id, generate_series(1, score) AS n FROM posts', 'UPDATE posts SET score = 1 WHERE id = 1', postgres()],
  ['SELECT id FROM posts WHERE id = 9', 'INSERT INTO posts (id) VALUES (9)'],
  ['SELECT id FROM posts WHERE id IN (1, 9)', 'INSERT INTO posts (id) VALUES (4 + 5)'],
  ['SELECT id, author_id FROM posts WHERE author_id = 1', 'INSERT INTO posts (id) VALUES (9)'],
  [
    "SELECT email FROM users WHERE email IN ('a', 'a ')",
    "INSERT INTO users (id, email) VALUES (9, 'a' || ' ')",
    { only: 'postgres sqlite' },
  ],

  // Lookups.
  [
    'SELECT p.id, c.user_id, u.id AS uid FROM posts p LEFT JOIN (comments c JOIN users u ON u.id = c.user_id) ON c.post_id = p.id',
    'INSERT INTO users (id) VALUES (5)',
  ],
  [
    'SELECT p.id, p.author_id FROM posts p LEFT JOIN (users u JOIN comments c ON c.user_id = u.id) ON u.id = p.author_id ORDER BY p.id LIMIT 1 OFFSET 1',
    `INSERT INTO comments (id, user_id) VALUES ('${uuid(5)}', 1)`,
  ],
  [
    'SELECT c.user_id, u.name FROM comments c LEFT JOIN users u ON u.id = c.user_id',
    "INSERT INTO users (id, name) VALUES (4 + 1, 'a')",
  ],

  // Where a condition holds.
  [`${WITH_AUTHOR} LEFT JOIN users u ON u.id = p.author_id AND p.id = 1`, 'INSERT INTO posts (id) VALUES (9)'],
  [
    'SELECT p.id FROM posts p LEFT JOIN users u ON u.id = p.author_id AND u.id = 1',
    'INSERT INTO posts (id, author_id) VALUES (9, 2)',
  ],
  ['SELECT u.id, (SELECT count(*) FROM posts WHERE u.id = 1) AS n FROM users u', 'INSERT INTO users (id) VALUES (9)'],
  ['SELECT d.id FROM (SELECT id FROM posts ORDER BY id LIMIT 2) d WHERE d.id = 3', 'DELETE FROM posts WHERE id = 1'],
  [
    'SELECT d.id FROM (SELECT id FROM posts ORDER BY id OFFSET 1) d WHERE d.id = 2',
    'DELETE FROM posts WHERE id = 1',
    postgres(),
  ],
  ['SELECT d.n FROM (SELECT id, count(*) OVER () AS n FROM posts) d WHERE d.id = 3', 'DELETE FROM posts WHERE id = 1'],
  [
    'SELECT d.n FROM (SELECT id, count(*) OVER () AS n FROM posts GROUP BY id) d WHERE d.id = 3',
    'DELETE FROM posts WHERE id = 1',
  ],
  [
    'SELECT d.n FROM (SELECT id, max(score), count(*) AS n FROM posts) d WHERE d.id = 3',
    'DELETE FROM posts WHERE id = 1',
    sqlite(),
  ],
  ['SELECT id FROM posts WHERE id = 1 AND score = 0 OR score = 5', 'UPDATE posts SET score = 5 WHERE id = 2'],
  ['SELECT id FROM posts WHERE id = 1 OR author_id = 4', 'INSERT INTO posts (id, author_id) VALUES (9, 4)'],
  ['SELECT id FROM posts WHERE score BETWEEN 0 AND id = 1', 'INSERT INTO posts (id, score) VALUES (9, 0)', sqlite()],
  [
    'SELECT id FROM posts WHERE CASE WHEN score = 0 AND id = 1 AND score = 0 THEN false ELSE true END',
    'INSERT INTO posts (id) VALUES (9)',
  ],

  [
    'SELECT u.id FROM posts p JOIN users u ON u.email = p.id WHERE p.id = 1',
    "INSERT INTO users (id, email) VALUES (9, '01')",
    sqlite(),
  ],

  // Joins that seem not to count.
  [
    'SELECT DISTINCT u.name FROM posts p LEFT JOIN users u ON u.id = p.author_id',
    "UPDATE users SET name = 'z' WHERE id = 1",
  ],
  ['SELECT c.id FROM comments c JOIN users u ON u.id = c.user_id', 'INSERT INTO users (id) VALUES (5)'],
  [
    'SELECT p.id FROM posts p JOIN comments c ON c.id = c.parent_id AND c.post_id = p.id',
    `INSERT INTO comments (id, post_id, parent_id) VALUES ('${uuid(5)}', 1, '${uuid(5)}')`,
  ],
  ['SELECT u.id FROM users u LEFT JOIN posts p ON p.author_id = u.id', 'INSERT INTO posts (id) VALUES (9)'],
  ['SELECT DISTINCT u.id FROM users u JOIN posts p ON p.author_id = u.id', 'DELETE FROM posts WHERE id = 2'],
  [
    'SELECT DISTINCT count(*) AS n FROM users u LEFT JOIN posts p ON p.author_id = u.id',
    'INSERT INTO posts (id) VALUES (9)',
  ],
  [
    'SELECT DISTINCT d.id FROM (SELECT u.id FROM users u LEFT JOIN posts p ON p.author_id = u.id ORDER BY 1 LIMIT 3) d',
    'INSERT INTO posts (id) VALUES (9)',
  ],
  [
    'SELECT DISTINCT d.n FROM (SELECT count(*) AS n FROM users u LEFT JOIN posts p ON p.author_id = u.id) d',
    'INSERT INTO posts (id) VALUES (9)',
  ],
  [
    'SELECT l.id FROM late l JOIN users u ON u.id = l.user_id',
    'INSERT INTO users (id) VALUES (9)',
    postgres({
      first: table(
        'late',
        '(id int, user_id int)',
        'INSERT INTO late VALUES (1, 9)',
        'ALTER TABLE late ADD FOREIGN KEY (user_id) REFERENCES users ON DELETE CASCADE NOT VALID',
      ),
    }),
  ],

  // Spellings of one value.
  ['SELECT id FROM posts WHERE id = 7', "INSERT INTO posts (id) VALUES (' +07 ')"],
  ['SELECT id FROM posts WHERE id = 7', 'INSERT INTO posts (id) VALUES (7.4)', { only: 'postgres mysql' }],
  [
    `SELECT body FROM comments WHERE id = '${uuid(1).toUpperCase()}'`,
    `UPDATE comments SET body = 'z' WHERE id = '{${uuid(1).replaceAll('-', '')}}'`,
    postgres(),
  ],
  [
    'SELECT id FROM posts WHERE $1::name IS NOT NULL AND slug = $1',
    `INSERT INTO posts (id, slug) VALUES (9, '${'x'.repeat(63)}')`,
    postgres({ values: ['x'.repeat(70)], first: ['ALTER TABLE posts ALTER slug TYPE text'] }),
  ],
  ['SELECT id FROM posts WHERE id = 70', 'INSERT INTO posts (id) VALUES (7e1)'],
  ["SELECT id FROM posts WHERE slug = '7'", 'INSERT INTO posts (id, slug) VALUES (9, 007)'],
  [
    "SELECT id FROM posts WHERE slug = '7'",
    'INSERT INTO posts (id, slug) VALUES ($1::int, $1)',
    postgres({ writeValues: ['007'] }),
  ],
  [
    "SELECT id FROM posts WHERE slug = '7'",
    'INSERT INTO posts (id, score, slug) VALUES (9, 1 + $1, $1)',
    postgres({ writeValues: ['007'] }),
  ],
  ["SELECT id FROM posts WHERE slug = 'x'", 'INSERT INTO posts (id, slug) VALUES (9, $$x$$)', postgres()],
  ["SELECT id FROM posts WHERE slug = 'x'", "INSERT INTO posts (id, slug) VALUES (9, E'\\x78')", postgres()],
  [
    "SELECT id FROM posts WHERE slug = 'x'",
    `INSERT INTO posts (id, slug) VALUES (9, 'x${' '.repeat(50)}')`,
    postgres({ first: ['ALTER TABLE posts ALTER slug TYPE varchar(1)'] }),
  ],
  [
    "SELECT n FROM names WHERE n = 'a'",
    "INSERT INTO names VALUES ('A')",
    sqlite({ first: table('names', '(n text COLLATE NOCASE PRIMARY KEY)') }),
  ],
  [
    "SELECT n FROM names WHERE n = 'a'",
    "INSERT INTO names VALUES ('A')",
    postgres({ first: ['CREATE EXTENSION citext', ...table('names', '(n citext PRIMARY KEY)')] }),
  ],

  ['SELECT id FROM posts WHERE id = 7', "INSERT IGNORE INTO posts (id) VALUES ('7x')", mysql()],
  [
    'SELECT id FROM tiny WHERE id = 127',
    'INSERT IGNORE INTO tiny VALUES (300)',
    mysql({ first: table('tiny', '(id tinyint PRIMARY KEY)') }),
  ],
  [
    'SELECT id FROM auto WHERE id = 1',
    'INSERT INTO auto VALUES (0)',
    mysql({ first: table('auto', '(id int AUTO_INCREMENT PRIMARY KEY)') }),
  ],
  ["SELECT id FROM posts WHERE slug = 'x'", "INSERT INTO posts (id, slug) VALUES (9, 'X')", mysql()],
  ['SELECT id FROM posts WHERE id = 1 AND score = 0 || score = 5', 'UPDATE posts SET score = 5 WHERE id = 2', mysql()],
  ['SELECT id FROM posts WHERE id = 1 AND score = 0 XOR score = 5', 'UPDATE posts SET score = 5 WHERE id = 2', mysql()],
  [
    'SELECT name FROM users WHERE id = 1',
    "INSERT INTO users (id, email) VALUES (9, 'a') ON DUPLICATE KEY UPDATE name = VALUES(email)",
    mysql(),
  ],
  [
    'SELECT at FROM seen WHERE id = 1',
    'UPDATE seen SET n = 2 WHERE n = 1',
    mysql({
      first: table(
        'seen',
        '(id int PRIMARY KEY, n int, at datetime ON UPDATE CURRENT_TIMESTAMP)',
        'INSERT INTO seen VALUES (1, 1, NULL)',
      ),
    }),
  ],

  // What a write does besides.
  ['SELECT edits FROM users WHERE id = 1', "UPDATE users SET name = 'z' WHERE team = 'a'"],
  ['SELECT id FROM users WHERE edits = 4', "UPDATE users SET name = 'z' WHERE edits = 3"],
  ['SELECT score FROM posts WHERE id = 1', 'INSERT INTO votes VALUES (1, 1)'],
  [`SELECT body FROM comments WHERE id = '${uuid(3)}'`, 'DELETE FROM users WHERE id = 2'],
  [
    'SELECT body FROM comments WHERE post_id = 4',
    'DELETE FROM users WHERE id = 3',
    { first: ['UPDATE comments SET post_id = 4'] },
  ],
  ['SELECT id FROM posts WHERE id = 1', 'UPDATE posts SET id = 9 WHERE id = 1'],
  [
    'SELECT id FROM kept WHERE post_id = 2',
    'DELETE FROM posts WHERE id = 1',
    postgres({
      first: table(
        'kept',
        '(id int, post_id int DEFAULT 2 REFERENCES posts ON DELETE SET DEFAULT)',
        'INSERT INTO kept VALUES (1, 1)',
      ),
      last: 'DROP TABLE kept',
    }),
  ],
  [
    'SELECT id FROM chain WHERE parent = 2',
    'DELETE FROM chain WHERE id = 1',
    postgres({
      first: table(
        'chain',
        '(id int PRIMARY KEY, parent int REFERENCES chain ON DELETE CASCADE)',
        'INSERT INTO chain VALUES (1, NULL), (2, 1), (3, 2)',
      ),
    }),
  ],
  ...[1, 2].map((id) => [
    `SELECT id FROM low WHERE id = ${id}`,
    'DELETE FROM high WHERE a = 1 AND b = 2',
    postgres({ first: DIAMOND }),
  ]),
  ['SELECT tag FROM tags WHERE post_id = 9', 'UPDATE posts SET id = 9 WHERE id = 1'],
  ['SELECT id FROM posts WHERE author_id = 2', 'UPDATE posts SET author_id = 1 WHERE id = 2'],
  [
    'SELECT name FROM users WHERE id = 1',
    "INSERT INTO users (id, email) VALUES (9, 'a') ON CONFLICT (email) DO UPDATE SET name = 'z'",
    { only: 'postgres sqlite' },
  ],
  ['SELECT id FROM users WHERE id = 1', "INSERT OR REPLACE INTO users (id, email) VALUES (9, 'a')", sqlite()],
  ['SELECT id FROM users WHERE id = 1', "UPDATE OR REPLACE users SET email = 'a' WHERE id = 2", sqlite()],
  [
    'SELECT id FROM once WHERE id = 1',
    'INSERT INTO once VALUES (2, 1)',
    sqlite({
      first: table(
        'once',
        '(id integer PRIMARY KEY, n integer UNIQUE ON CONFLICT REPLACE)',
        'INSERT INTO once VALUES (1, 1)',
      ),
    }),
  ],
  ['SELECT id FROM posts WHERE id = 5', 'INSERT INTO posts (id) VALUES (NULL)', sqlite()],
  ['SELECT id FROM posts WHERE id = 9', 'UPDATE posts SET rowid = 9 WHERE id = 1', sqlite()],
  [
    'SELECT code, title FROM teams',
    "UPDATE teams SET title = 'y' WHERE code IS NULL RETURNING code",
    sqlite({ first: ["INSERT INTO teams VALUES (NULL, 'x')"] }),
  ],
  [
    'SELECT twice FROM made WHERE id = 1',
    'UPDATE made SET n = 2 WHERE n = 1',
    {
      first: table(
        'made',
        '(id integer PRIMARY KEY, n integer, twice integer GENERATED ALWAYS AS (2 * n) STORED)',
        'INSERT INTO made (id, n) VALUES (1, 1)',
      ),
    },
  ],
  [
    'SELECT id FROM counted WHERE id = 1',
    'INSERT INTO counted (id) OVERRIDING USER VALUE VALUES (9)',
    postgres({ first: table('counted', '(id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY)') }),
  ],
  [
    'SELECT id FROM swapped WHERE id = 1',
    'INSERT INTO swapped VALUES (9)',
    postgres({ first: table('swapped', '(id int PRIMARY KEY)', ...trigger('swapped', 'other.id = 1; RETURN other')) }),
  ],
  [
    'SELECT id FROM copied WHERE id = 1',
    'INSERT INTO copied VALUES (9)',
    postgres({
      first: table('copied', '(id int PRIMARY KEY)', ...trigger('copied', 'other.id = 1; NEW := other; RETURN NEW')),
    }),
  ],
  [
    'SELECT id FROM moved WHERE id = 1',
    'INSERT INTO moved VALUES (9)',
    postgres({ first: table('moved', '(id int PRIMARY KEY)', ...trigger('moved', 'NEW.id = 1; RETURN NEW')) }),
  ],

  [
    'SELECT id FROM clipped WHERE id = 127',
    'INSERT IGNORE INTO clipped VALUES (300) RETURNING id',
    { only: 'MariaDB', first: table('clipped', '(id tinyint PRIMARY KEY)') },
  ],
  ['SELECT id FROM posts WHERE id = 9', 'INSERT INTO posts SET title = 1, id = 9', mysql()],
  [
    'SELECT id FROM posts WHERE author_id = 4',
    'INSERT INTO posts (id, author_id) VALUES (1, 4) ON CONFLICT (id) DO UPDATE SET id = excluded.id, author_id = excluded.author_id',
    { only: 'postgres sqlite' },
  ],
  ...[
    sqlite({ first: loose('NOCASE') }),
    postgres({
      first: [
        "CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
        ...loose('nocase'),
      ],
    }),
  ].map((options) => [
    "SELECT n FROM loose WHERE email = 'a'",
    "INSERT INTO loose VALUES ('A', 2) ON CONFLICT (email) DO UPDATE SET n = 2",
    options,
  ]),

  // Names that are not what they seem.
  [
    "SELECT id, slug AS 'Name' FROM posts ORDER BY Name DESC LIMIT 1",
    "UPDATE posts SET slug = 'z' WHERE id = 1",
    { only: 'sqlite mysql' },
  ],
  ['SELECT id, score + 1 AS year FROM posts WHERE year = 9', 'UPDATE posts SET score = 8 WHERE id = 1', sqlite()],
  [
    'SELECT id, score + 1 AS day FROM posts WHERE EXISTS (SELECT 1 WHERE day = 9)',
    'UPDATE posts SET score = 8 WHERE id = 1',
    sqlite(),
  ],
  ['SELECT id, xmin::text FROM posts WHERE id = 1', 'UPDATE posts SET score = 1 WHERE score = 0', postgres()],
  ['SELECT p::text FROM posts p WHERE id = 1', 'UPDATE posts SET score = 1 WHERE score = 0', postgres()],
  [
    'SELECT id FROM posts WHERE EXISTS (SELECT 1 FROM (SELECT 1 author_id) d, users u WHERE u.id = author_id AND u.active = 5) AND author_id = 2',
    'UPDATE users SET active = 5 WHERE id = 1',
    { only: 'postgres sqlite' },
  ],
  [
    'SELECT id FROM logins WHERE user = $1',
    "INSERT INTO logins VALUES (1, 'other')",
    postgres({ values: ['test'], first: table('logins', '(id int, "user" text PRIMARY KEY)') }),
  ],
];
