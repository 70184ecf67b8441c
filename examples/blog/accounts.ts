import { hash, randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import type { Database } from './database.js';
import { refuse } from './input.js';

const derive = (password: string, salt: string) => promisify(scrypt)(password, salt, 32) as Promise<Buffer>;

export async function signUp(db: Database, name: string, password: string): Promise<void> {
  const salt = randomBytes(16).toString('hex');
  const stored = `${salt}:${(await derive(password, salt)).toString('hex')}`;
  await db.write([`INSERT INTO authors VALUES ($1, '', $2)`, name, stored]);
}

export async function signIn(db: Database, name: string, password: string): Promise<string> {
  const [author] = await db.all<{ password: string }>('SELECT password FROM authors WHERE name = $1', name);
  const [salt, expected] = author?.password.split(':') ?? [];
  if (!author || !timingSafeEqual(await derive(password, salt), Buffer.from(expected, 'hex')))
    refuse(401, 'Wrong name or password.');
  const token = randomBytes(24).toString('base64url');
  await db.write(['INSERT INTO sessions VALUES ($1, $2)', hash('sha256', token), name]);
  return token;
}

/** Nobody, without the header. */
export async function userOf(db: Database, authorization: string | undefined): Promise<{ id: string } | undefined> {
  if (authorization === undefined) return undefined;
  const token = hash('sha256', authorization.replace(/^Bearer /, ''));
  const [session] = await db.all<{ author: string }>('SELECT author FROM sessions WHERE token = $1', token);
  return session ? { id: session.author } : refuse(401, 'The token is not valid.');
}
