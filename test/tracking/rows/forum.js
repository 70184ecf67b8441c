// The schema of the tests of row precision, with few values in each column so that statements often meet.

export const uuid = (n) => `00000000-0000-0000-0000-00000000000${'0abcdef9'[n]}`;

const integers = [1, 2, 3, 4, 5, 6];
const small = [0, 1, 2];
const texts = ['a', 'b', 'c', 'A', 'a ', 'd'];
const uuids = integers.map(uuid);

/** The values of each column. The first `keys` columns are the primary key. */
export const TABLES = {
  teams: { keys: 1, columns: { code: texts, title: texts } },
  users: { keys: 1, columns: { id: integers, email: texts, team: texts, name: texts, active: small, edits: integers } },
  posts: { keys: 1, columns: { id: integers, author_id: integers, slug: texts, score: small, title: texts } },
  comments: { keys: 1, columns: { id: uuids, post_id: integers, user_id: integers, parent_id: uuids, body: texts } },
  tags: { keys: 2, columns: { post_id: integers, tag: texts, weight: small } },
  votes: { keys: 1, columns: { id: integers, post_id: integers } },
};

/** Columns that are worth joining. The last four have no foreign key. */
export const JOINS = [
  ['users.team', 'teams.code'],
  ['posts.author_id', 'users.id'],
  ['comments.post_id', 'posts.id'],
  ['comments.parent_id', 'comments.id'],
  ['tags.post_id', 'posts.id'],
  ['comments.user_id', 'users.id'],
  ['votes.post_id', 'posts.id'],
  ['posts.slug', 'users.email'],
  ['tags.post_id', 'comments.post_id'],
];

const TRIGGERS = {
  postgres: `
    CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.edits = coalesce(OLD.edits, 0) % 6 + 1; RETURN NEW; END $$;
    CREATE TRIGGER stamp BEFORE UPDATE ON users FOR EACH ROW EXECUTE FUNCTION stamp();
    CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS $$
      BEGIN UPDATE posts SET score = (score + 1) % 3 WHERE id = NEW.post_id; RETURN NEW; END $$;
    CREATE TRIGGER tally AFTER INSERT ON votes FOR EACH ROW EXECUTE FUNCTION tally()`,
  sqlite: `
    CREATE TRIGGER stamp AFTER UPDATE ON users BEGIN UPDATE users SET edits = coalesce(OLD.edits, 0) % 6 + 1 WHERE id = NEW.id; END;
    CREATE TRIGGER tally AFTER INSERT ON votes BEGIN UPDATE posts SET score = (score + 1) % 3 WHERE id = NEW.post_id; END;
    PRAGMA foreign_keys = ON`,
  mysql: `
    CREATE TRIGGER stamp BEFORE UPDATE ON users FOR EACH ROW SET NEW.edits = coalesce(OLD.edits, 0) % 6 + 1;
    CREATE TRIGGER tally AFTER INSERT ON votes FOR EACH ROW UPDATE posts SET score = (score + 1) % 3 WHERE id = NEW.post_id`,
};

export function schemaOf(dialect) {
  const [text, id] = ['varchar(40)', dialect === 'postgres' ? 'uuid' : 'varchar(40)'];
  const key = (column, parent, onDelete) =>
    `FOREIGN KEY (${column}) REFERENCES ${parent} ON DELETE ${onDelete} ON UPDATE CASCADE`;
  return `
    CREATE TABLE teams (code ${text} PRIMARY KEY, title ${text});
    CREATE TABLE users (id integer PRIMARY KEY, email ${text} UNIQUE, team ${text}, name ${text}, active integer, edits integer,
      ${key('team', 'teams (code)', 'SET NULL')});
    CREATE TABLE posts (id integer PRIMARY KEY, author_id integer NOT NULL DEFAULT 1, slug ${text}, score integer, title ${text},
      ${key('author_id', 'users (id)', 'CASCADE')});
    CREATE TABLE comments (id ${id} NOT NULL PRIMARY KEY, post_id integer, user_id integer, parent_id ${id}, body ${text},
      ${key('post_id', 'posts (id)', 'CASCADE')}, ${key('parent_id', 'comments (id)', 'SET NULL')});
    CREATE TABLE tags (post_id integer NOT NULL, tag ${text} NOT NULL, weight integer, PRIMARY KEY (post_id, tag),
      ${key('post_id', 'posts (id)', 'CASCADE')});
    CREATE TABLE votes (id integer PRIMARY KEY, post_id integer);
    CREATE INDEX by_slug ON posts (slug);
    CREATE INDEX by_user ON comments (user_id);
    CREATE INDEX by_edits ON users (edits);
    ${TRIGGERS[dialect]}`;
}

/** Statements that put the same rows back. */
export const RESET = [
  ...Object.keys(TABLES)
    .toReversed()
    .map((table) => `DELETE FROM ${table}`),
  "INSERT INTO teams VALUES ('a', 'a'), ('b', 'b'), ('c', 'a')",
  "INSERT INTO users VALUES (1, 'a', 'a', 'c', 1, 1), (2, 'b', 'a', 'b', 0, 2), (3, 'c', 'b', 'd', 1, 3), (4, NULL, NULL, 'b', 2, 1)",
  "INSERT INTO posts VALUES (1, 1, 'a', 0, 'a'), (2, 2, 'b', 1, 'b'), (3, 1, 'd', 2, 'c'), (4, 3, 'a', 0, NULL)",
  `INSERT INTO comments VALUES ('${uuid(1)}', 1, 2, NULL, 'a'), ('${uuid(2)}', 1, 5, '${uuid(1)}', 'b'), ('${uuid(3)}', 2, 1, NULL, 'c'),
    ('${uuid(4)}', 3, NULL, '${uuid(3)}', 'a')`,
  "INSERT INTO tags VALUES (1, 'a', 0), (1, 'b', 1), (2, 'a', 2), (4, 'c', 1)",
];
