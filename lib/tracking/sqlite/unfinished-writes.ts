import { setImmediate } from 'node:timers';
import { NameSet } from '../name-set.js';

/**
 * libsql does not finish a write with RETURNING whose rows nobody fetches, as with `run()` or an abandoned iterator. That write,
 * and each later one on its connection, is committed only when the statement runs again or is collected. The connection
 * itself sees them at once, and others only then, so they are invalidated at both times.
 */
export class UnfinishedWrites {
  private readonly statements = new WeakSet<object>();
  private count = 0;
  private written = new NameSet();
  /** The driver frees the statement in a callback of its own, which may come after this one. */
  private readonly collected = new FinalizationRegistry<void>(() => setImmediate(() => this.release()));

  constructor(private readonly invalidate: (written: NameSet) => void) {}

  begin(statement: object): void {
    this.statements.add(statement);
    this.count++;
    this.collected.register(statement, undefined, statement);
  }

  /** The statement has run again, or to its end. */
  end(statement: object): void {
    if (this.count === 0 || !this.statements.delete(statement)) return;
    this.collected.unregister(statement);
    this.release();
  }

  /** For what the connection seems to have committed. */
  note(written: NameSet): void {
    if (this.count > 0) this.written.addAll(written);
  }

  private release(): void {
    const { written } = this;
    if (--this.count > 0 || written.isEmpty) return;
    this.written = new NameSet();
    this.invalidate(written);
  }
}
