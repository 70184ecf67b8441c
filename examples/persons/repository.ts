import Database from 'libsql';
import { HttpError, type Person, type PersonInput } from './person.js';

const SEED = [1, 2, 3].map((number) => ({ name: `Person ${number}`, email: `person${number}@example.com` }));

/** Persons in a SQLite file, which is created and seeded on first use. */
export class PersonRepository {
  /** How many statements have run, to show what the cache saves. */
  queries = 0;
  private readonly database: Database.Database;

  constructor(file: string) {
    this.database = new Database(file);
    this.database.exec('PRAGMA busy_timeout = 5000; PRAGMA journal_mode = WAL; BEGIN IMMEDIATE');
    if (this.query("SELECT name FROM sqlite_master WHERE name = 'persons'").length === 0) {
      this.query(
        'CREATE TABLE persons (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, email TEXT NOT NULL)',
      );
      for (const { name, email } of SEED) this.query('INSERT INTO persons (name, email) VALUES (?, ?)', name, email);
    }
    this.database.exec('COMMIT');
    this.queries = 0;
  }

  async findAll(): Promise<Person[]> {
    return this.query('SELECT id, name, email FROM persons ORDER BY id');
  }

  async findById(id: number): Promise<Person | null> {
    return this.query('SELECT id, name, email FROM persons WHERE id = ?', id)[0] ?? null;
  }

  async save({ id, name, email }: PersonInput): Promise<Person> {
    const [saved] =
      id === undefined
        ? this.query('INSERT INTO persons (name, email) VALUES (?, ?) RETURNING id, name, email', name, email)
        : this.query('UPDATE persons SET name = ?, email = ? WHERE id = ? RETURNING id, name, email', name, email, id);
    if (!saved) throw new HttpError(404, `No person has the id ${id}.`);
    return saved;
  }

  async deleteById(id: number): Promise<void> {
    this.query('DELETE FROM persons WHERE id = ?', id);
  }

  close(): void {
    this.database.close();
  }

  private query(sql: string, ...values: unknown[]): Person[] {
    this.queries++;
    return this.database.prepare(sql).all(values) as Person[];
  }
}
