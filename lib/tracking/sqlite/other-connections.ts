import { KeepfreshError } from '../../support/errors.js';
import type { DatabaseWatch, SqliteDatabase } from './database-watch.js';

const WRITE = /^\s*(insert|update|delete|replace)\b/i;

/** Warns of an application that reads a file through a watched connection, and writes it through another. */
export class OtherConnections {
  private readonly checked = new WeakSet<object>();

  /** For a statement that is about to run on a connection without a watcher. */
  note(other: object, text: string | undefined, watched: ReadonlyMap<object, readonly DatabaseWatch[]>): void {
    if (this.checked.has(other) || !WRITE.test(text ?? '')) return;
    for (const [database, connections] of watched) {
      for (const connection of connections) {
        const { tracker, place } = connection.watch;
        // Seeding a database before the first load outdates nothing.
        if (tracker.loads === 0) continue;
        this.checked.add(other);
        const { isAsking } = connection;
        connection.isAsking = true;
        const file = fileOf(database);
        connection.isAsking = isAsking;
        if (!file || file !== fileOf(other)) continue;
        const message = `${place} watches one connection to ${file}, but another has written to it, which invalidates no entry. Call ${place} for each connection.`;
        tracker.host.reportOnce('silent watcher', () => new KeepfreshError('KEEPFRESH_NOT_TRACKED', message));
      }
    }
  }
}

/** Empty for a database in memory, or a connection that is closed or busy. */
function fileOf(database: object): string {
  try {
    const list = (database as SqliteDatabase).prepare('PRAGMA database_list') as { all(): { file: string }[] };
    return list.all()[0]!.file;
  } catch {
    return '';
  }
}
